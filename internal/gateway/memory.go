package gateway

import (
	"github.com/quic-go/quic-go"

	"example.com/dormouse/internal/gateway/budget"
	"example.com/dormouse/internal/packet"
)

// The receive windows that a QUIC peer starts with, which is all that one gets
// until the broker accepts it. They are over three times a sender's first flight.
// Lowering them makes QUIC reject the early data of every ticket in use.
const (
	firstStreamWindow = 128 << 10
	firstWindow       = firstStreamWindow * 3 / 2 // so that one stream cannot stall the rest
)

// openAccount reports whether the budget has room for a connection.
func (g *Gateway) openAccount(c *connection) bool {
	account := g.budget.Open(func() {
		g.wg.Go(func() {
			g.stats.shed.Inc()
			c.log.Warn("dropping a device to stay within --max-memory")
			c.device.Close(packet.ServerBusy)
		})
	})
	if account == nil {
		g.stats.refusedMemory.Inc()
		c.log.Warn("refusing a device: raise --max-memory to serve more", "limit", g.cfg.MaxMemory)
		return false
	}
	c.account, c.unread.hold.Account = account, account
	if c.quic != nil {
		stateOf(c.quic.Context()).account.Store(account)
	}
	return true
}

func allowWiderWindow(conn *quic.Conn, delta uint64) bool {
	account := stateOf(conn.Context()).account.Load()
	return account != nil && account.Widen(int64(delta))
}

// unread estimates what QUIC holds of a connection's first window. Counting all
// of it would triple the cost of an idle device, and QUIC does not tell. So it is
// what has arrived, less the packets' overhead and what the relay has read.
type unread struct {
	hold    budget.Hold
	balance int64 // that difference, at the last look
	bytes   int64
	counted int
}

func (c *connection) countUnread() {
	const overhead, step = 48, 16 << 10
	if c.quic == nil {
		return
	}
	u, stats := &c.unread, c.quic.ConnectionStats()
	balance := int64(stats.BytesReceived) - overhead*int64(stats.PacketsReceived) - c.presence.BytesRead()
	u.bytes, u.balance = min(max(u.bytes+balance-u.balance, 0), firstWindow), balance
	counted := int(u.bytes) / step * step
	u.hold.Add(counted - u.counted)
	u.counted = counted
}
