package lifecycle

import (
	"time"

	"example.com/dormouse/session/internal/route"
)

// Messages that arrive are headway while the client is behind with them. But they may
// never stop, so they count only for so long after a wake.
const (
	fullLinkCounts = 10 * time.Minute // if they fill the link, and the broker would keep them anyway
	backlogCounts  = time.Minute      // otherwise
)

// headway is when the client last got anywhere: a first connection, a message
// settled, or part of a large one crossing.
type headway struct {
	last, woken time.Time
	allowance   time.Duration // the least wait that suits the link

	received, kept uint64 // messages at the last look, and those of QoS 1 or 2
}

// Observe takes how a secured connection is doing. The owner looks before each deadline.
func (m *Machine) Observe(p route.Progress) {
	m.Protocol.Observe(p.Moved, p.Unheard, p.Allowance)
	s, awake := m.Protocol.Status(), m.now.Sub(m.woken)
	arrived := s.Received != m.received
	counts := awake < backlogCounts || awake < fullLinkCounts && p.Bulk && s.Kept != m.kept
	if p.Bulk && !arrived || arrived && counts && (s.Behind || m.stop != nil) {
		m.headway.last = m.now
	}
	m.allowance, m.received, m.kept = 2*p.Allowance, s.Received, s.Kept
}

// patienceEnds returns when c will have gone its patience without headway. The link's
// allowance counts only where it is the longer, so that on any but the slowest, the
// caller gets what it asked for.
func (m *Machine) patienceEnds(c *Call) time.Time {
	since := c.began
	if m.headway.last.After(since) {
		since = m.headway.last
	}
	return since.Add(max(c.patience, m.allowance))
}
