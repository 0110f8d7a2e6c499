package gateway

import (
	"context"
	"crypto/tls"
	"log/slog"
	"maps"
	"net"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/quic-go/quic-go"

	"example.com/dormouse/internal/gateway/budget"
	"example.com/dormouse/internal/gateway/devices"
	"example.com/dormouse/internal/gateway/relay"
	"example.com/dormouse/internal/packet"
)

// maintenanceInterval is how soon a changed file or a silent device is noticed.
const maintenanceInterval = time.Second

// handshakes counts those under way on one transport.
type handshakes struct{ atomic.Int64 }

// begin takes a place, if there is one. It is free again once the returned
// context ends, which the caller hastens when the handshake has.
func (g *Gateway) begin(ctx context.Context, h *handshakes) (_ context.Context, done context.CancelFunc, ok bool) {
	if h.Add(1) > int64(g.cfg.MaxHandshakes) {
		h.Add(-1)
		g.stats.refusedHandshakes.Inc()
		g.cfg.Logger.Warn("refusing a device: too many handshakes at once", "limit", g.cfg.MaxHandshakes)
		return nil, nil, false
	}
	ctx, done = context.WithTimeout(ctx, 2*handshakeTimeout)
	context.AfterFunc(ctx, func() { h.Add(-1) })
	return ctx, done, true
}

// A connection is a device's, from its handshake on.
type connection struct {
	device   relay.DeviceConn
	log      *slog.Logger
	identity devices.Identity // with AuthCert
	quic     *quic.Conn       // one of these two is set
	tcp      *net.TCPConn
	presence relay.Presence
	account  *budget.Account
	unread   unread // belongs to maintain
	silence         // belongs to maintain
}

func (c *connection) remoteIP() netip.Addr {
	if c.tcp != nil {
		return c.tcp.RemoteAddr().(*net.TCPAddr).AddrPort().Addr()
	}
	return c.quic.RemoteAddr().(*net.UDPAddr).AddrPort().Addr()
}

// connectionSet holds the connections being served.
type connectionSet struct {
	mu  sync.Mutex
	all map[*connection]struct{}
}

func (r *connectionSet) add(c *connection, limit int) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	if len(r.all) >= limit {
		return false
	}
	r.all[c] = struct{}{}
	return true
}

func (r *connectionSet) remove(c *connection) {
	r.mu.Lock()
	defer r.mu.Unlock()
	delete(r.all, c)
}

func (r *connectionSet) list() []*connection {
	r.mu.Lock()
	defer r.mu.Unlock()
	return slices.AppendSeq(make([]*connection, 0, len(r.all)), maps.Keys(r.all))
}

// serve relays for a connection that has finished its handshake or resumed. It
// returns why the connection must be refused, or Success once it has ended.
func (g *Gateway) serve(ctx context.Context, c *connection, caller *devices.Caller, state tls.ConnectionState) packet.Reason {
	if g.gate != nil {
		var err error
		if c.identity, err = caller.Identity(state); err != nil {
			g.handshakeFailed(c.log, err)
			return packet.NotAuthorized
		}
		c.log = c.log.With("name", c.identity.Name)
	}
	if !g.openAccount(c) {
		return packet.ServerBusy
	}
	defer c.account.Close()
	if !g.served.add(c, g.cfg.MaxConnections) {
		g.stats.refusedConnections.Inc()
		c.log.Warn("refusing a device: the gateway is full", "limit", g.cfg.MaxConnections)
		return packet.ServerBusy
	}
	defer g.served.remove(c)
	if state.DidResume {
		g.stats.resumed.Inc()
	} else {
		g.stats.full.Inc()
	}
	g.relay.Serve(ctx, c.device, relay.Peer{Name: c.identity.Name, Addr: c.remoteIP(), Account: c.account}, &c.presence, c.log)
	return packet.Success
}

func (g *Gateway) handshakeFailed(log *slog.Logger, err error) {
	g.stats.failed.Inc()
	log.Debug("handshake failed", "error", err)
}

// maintain follows the files that may change, rotates the ticket keys, and ends the
// connections that should no longer be.
func (g *Gateway) maintain(ctx context.Context) {
	ticker := time.NewTicker(maintenanceInterval)
	defer ticker.Stop()
	if n := g.cfg.Network; n != nil && n.Upkeep > 0 {
		ticker.Reset(n.Upkeep)
	}
	for {
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
		}
		g.reload(false)
		g.tickets.Rotate()
		now := time.Now()
		for _, c := range g.served.list() {
			c.countUnread()
			if reason := g.inspect(c, now); reason != packet.Success {
				g.wg.Go(func() { c.device.Close(reason) })
			}
		}
	}
}

// inspect returns why a connection must end, or Success.
func (g *Gateway) inspect(c *connection, now time.Time) packet.Reason {
	if g.gate != nil {
		if err := g.gate.Check(c.identity); err != nil {
			c.log.Info("dropping a device that is no longer trusted", "error", err)
			return packet.NotAuthorized
		}
	}
	return g.watchSilence(c, now)
}
