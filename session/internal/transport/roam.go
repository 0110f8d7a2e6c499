package transport

import (
	"errors"
	"net"
	"net/netip"
	"time"

	"example.com/dormouse/session/internal/failure"
	"example.com/dormouse/session/internal/route"
)

// minSuspend is the shortest suspend that counts. Both clocks are read at
// slightly different times.
const minSuspend = 2 * time.Second

var origin = time.Now()

func (c *Connector) timeSuspended() time.Duration { return c.cfg.System.Uptime() - time.Since(origin) }

// Check looks for what raises no event: a suspend, and a heartbeat that is due. The
// owner calls it every second or so, with nil unless a handshake is over.
// Listening says that the client must stay reachable.
func (c *Connector) Check(now time.Time, conn *Conn, listening bool) (a route.Advice) {
	slept := c.timeSuspended()
	slept, c.slept = slept-c.slept, slept
	switch a.Heard = c.heard.Swap(false); {
	case slept > minSuspend:
		a.Suspended = slept
		return a
	case conn == nil:
		return a
	case c.cfg.Quiet():
		a = c.keepReachable(now, conn, listening)
	default:
		conn.backUpHeartbeat(now)
	}
	// Another router means another NAT. Waiting for the check bounds what a
	// busy kernel costs.
	a.Ping, conn.rerouted = a.Ping || conn.rerouted || c.idler.due(now, conn), false
	return a
}

// Routes signals when OnRoutes must be called.
func (c *Connector) Routes() <-chan struct{} { return c.routes }

// OnRoutes follows the device to a new network. A QUIC connection moves with
// its next packet, whatever that holds. A TCP one has to be replaced.
func (c *Connector) OnRoutes(now time.Time, conn *Conn) (a route.Advice) {
	if conn == nil {
		return route.Advice{Rerouted: true}
	}
	switch old, source := conn.source, c.cfg.System.Source(conn.peer); {
	case source == old:
		conn.rerouted = conn.Kind == QUIC && source.IsValid()
	case conn.Kind == QUIC:
		if conn.source, a.Ping = source, source.IsValid(); a.Ping {
			c.cfg.Logger.Info("moving the connection", "from", source)
			conn.startQuiet(now, 0) // another network has another NAT
			conn.watch.heard, conn.watch.broken = now, 0
		}
	case !source.IsValid(): // the address may come back
	case isLocal(old):
		a.Reconnect = true // DISCONNECT may still get through, and withdraw the will
	default:
		a.Lost = failure.Mark(errors.New("the device's address changed"), failure.ErrRedial)
	}
	return a
}

// isLocal reports whether the device has the address.
func isLocal(addr netip.Addr) bool {
	c, err := net.ListenUDP("udp", net.UDPAddrFromAddrPort(netip.AddrPortFrom(addr, 0)))
	if err == nil {
		c.Close()
	}
	return err == nil
}
