package node

import (
	"sync/atomic"

	"example.com/dormouse/session/fate"
)

// news is what the node has heard from its client.
type news struct {
	link              atomic.Pointer[link]
	rejected, damaged atomic.Bool
	dropped           atomic.Int64
}

// A link is one connection, or the time between two.
type link struct {
	up   bool
	over chan struct{} // closed when the next begins
}

// hear is the client's OnReport.
func (n *news) hear(r fate.Report) {
	switch r.Kind {
	case fate.Connected, fate.Disconnected:
		close(n.link.Swap(&link{r.Kind == fate.Connected, make(chan struct{})}).over)
	case fate.Rejected:
		if r.ID != 0 { // diagnostics are not stored, and no loss
			n.rejected.Store(true)
		}
	case fate.Damaged:
		n.damaged.Store(true)
	case fate.Dropped:
		n.dropped.Add(int64(r.Count))
	}
}
