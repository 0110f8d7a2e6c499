package session

import "context"

// Samples returns the count that was last given to SetSamples.
func (s *Session) Samples() int { return s.store.Samples() }

// SetSamples keeps a count in the state folder, with a write and no sync. The loop
// writes it, so that no step of the protocol is saved by halves.
func (s *Session) SetSamples(n int) {
	s.store.SetSamples(n)
	_ = s.call(context.Background(), func() { _ = s.store.Save() }) // at worst, a wake comes late
}
