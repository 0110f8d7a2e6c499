package persist

import (
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"example.com/dormouse/internal/statefile"
	"example.com/dormouse/persist/internal/frames"
	"example.com/dormouse/persist/internal/spans"
)

const (
	ticketPrefix  = "ticket-"
	ticketTemp    = "ticket" + tempSuffix
	maxTickets    = 32 // one for QUIC and one for TLS, for each broker remembered
	maxTicketSize = 1 << 20
)

// A Ticket resumes a TLS session. It is a secret.
type Ticket struct {
	Identity, State []byte
	Saved           time.Time
}

// TicketInfo is what may be shown of a ticket.
type TicketInfo struct {
	Server string
	Saved  time.Time
}

func ticketName(server string) string {
	sum := sha256.Sum256([]byte(server))
	return ticketPrefix + hex.EncodeToString(sum[:8])
}

// Ticket returns the ticket saved for server under the same binding, a digest
// of whatever else it depends on. One that cannot be read is simply absent.
func (s *Store) Ticket(server string, binding [32]byte) (Ticket, bool) {
	p, ok := readTicket(s.disk, ticketName(server))
	if !ok || p.Server != server || p.Binding != binding {
		return Ticket{}, false
	}
	return Ticket{orNil(p.Identity), orNil(p.State), canonical(p.Saved)}, true
}

// SaveTicket replaces the ticket for server; an empty t forgets it. A power cut
// leaves the old ticket, the new or, rarely, none. Beyond 32 servers the oldest ticket goes.
func (s *Store) SaveTicket(server string, binding [32]byte, t Ticket) error {
	s.filesMu.Lock()
	defer s.filesMu.Unlock()
	if s.closed.Load() {
		return errClosed
	}
	name := ticketName(server)
	if len(t.Identity)+len(t.State) == 0 {
		return s.explain(statefile.UnlessMissing(s.disk.Remove(name)))
	}
	body := frames.Encode(&storedTicket{server, binding, t.Identity, t.State, t.Saved})
	if len(body) > maxTicketSize {
		return fmt.Errorf("a ticket of %d bytes from %q is over the limit of 1 MiB", len(body), server)
	}
	data := statefile.Padded(frames.Append(nil, 0, frames.KindTicket, 0, body), 0)
	if size, err := s.disk.Size(name); err != nil {
		if err := s.evictTickets(); err != nil {
			return s.explain(err)
		}
	} else if size == int64(len(data)) { // TLS brings one with every wake, which is not worth a sync
		return s.explain(statefile.Overwrite(s.disk, name, data))
	}
	return s.explain(statefile.Replace(s.disk, ticketTemp, name, data, 0))
}

// evictTickets leaves room for one more ticket, and no damaged ones.
func (s *Store) evictTickets() error {
	names, err := s.disk.List()
	if err != nil {
		return err
	}
	sound := readTickets(s.disk, names)
	keep := convert(sound[:min(len(sound), maxTickets-1)], func(p storedTicket) string { return ticketName(p.Server) })
	for _, name := range tickets(names) {
		if !slices.Contains(keep, name) {
			err = errors.Join(err, s.disk.Remove(name))
		}
	}
	return err
}

// tickets returns the ticket files among names.
func tickets(names []string) []string {
	return slices.DeleteFunc(slices.Clone(names), func(name string) bool {
		digits, ok := strings.CutPrefix(name, ticketPrefix)
		id, err := hex.DecodeString(digits)
		return !ok || err != nil || len(id) != 8
	})
}

func readTicket(d disk, name string) (p storedTicket, ok bool) {
	data, err := d.Read(name)
	ok = err == nil && frames.DecodeFile(data, frames.KindTicket, &p)
	return p, ok
}

// readTickets returns the sound tickets among names, newest first.
func readTickets(d disk, names []string) (all []storedTicket) {
	for _, name := range tickets(names) {
		if p, ok := readTicket(d, name); ok {
			all = append(all, p)
		}
	}
	spans.SortBy(all, func(p storedTicket) uint64 { return ^uint64(max(p.Saved.UnixMicro(), 0)) })
	return all
}
