package gateway

import (
	"cmp"
	"errors"
	"net"
	"net/netip"
	"time"

	"example.com/dormouse/internal/packet"
)

// lastCall is how long before it is dropped a silent device is sent something
// that it must acknowledge.
const lastCall = 5 * time.Second

// silence is what the gateway has seen of a device being quiet.
type silence struct {
	limit   time.Duration
	packets uint64
	heard   time.Time
	probed  bool // since it was heard
	addr    netip.AddrPort
}

// silenceLimit is how long a device may be silent. A keep-alive beyond the
// default asks for more than the idle timeout.
func (g *Gateway) silenceLimit(keepAlive time.Duration) time.Duration {
	if keepAlive <= packet.DefaultKeepAlive || g.cfg.MaxKeepAlive <= packet.DefaultKeepAlive {
		return g.cfg.IdleTimeout
	}
	return min(keepAlive, g.cfg.MaxKeepAlive) + g.cfg.IdleTimeout
}

// watchSilence returns KeepAliveTimeout for a device that has vanished, and
// sends the heartbeats that a quiet one has asked for.
//
// QUIC's own timeout cannot serve. It is announced before CONNECT says how quiet
// the device wants to be, so it is the longest that any may have. And it starts
// again when we send, so a message for a vanished device would nearly double it.
func (g *Gateway) watchSilence(c *connection, now time.Time) packet.Reason {
	limit := g.silenceLimit(c.presence.KeepAlive())
	if c.tcp != nil {
		if limit != cmp.Or(c.limit, g.cfg.IdleTimeout) && g.watchTCP(c.tcp, limit) == nil {
			c.limit = limit
		}
		return packet.Success
	}
	if packets := c.quic.ConnectionStats().PacketsReceived; packets != c.packets || c.heard.IsZero() {
		c.packets, c.heard, c.probed = packets, now, false
		addr := c.quic.RemoteAddr().(*net.UDPAddr).AddrPort()
		if addr != c.addr && c.addr.IsValid() && limit > g.cfg.IdleTimeout {
			c.presence.Moved()
		}
		c.addr = addr
	}
	probeAfter := limit - min(lastCall, limit/2).Truncate(maintenanceInterval)
	probeAfter = min(probeAfter, limit-maintenanceInterval, cmp.Or(c.presence.Heartbeat(), limit))
	switch silent := now.Sub(c.heard).Round(maintenanceInterval); {
	case silent >= limit:
		return packet.KeepAliveTimeout
	case silent >= probeAfter && !c.probed:
		c.probed = true
		c.presence.Probe()
	}
	return packet.Success
}

// watchTCP has the kernel find a vanished device in about the time that QUIC would.
func (g *Gateway) watchTCP(tcp *net.TCPConn, limit time.Duration) error {
	idle := g.cfg.IdleTimeout
	probes := net.KeepAliveConfig{Enable: true, Idle: idle / 2, Interval: idle / 6, Count: 3}
	if limit > idle {
		// Past the idle timeout, Linux gives up at the first probe that goes unanswered.
		probes.Idle, probes.Interval = min(limit-idle/2, maxTCPIdle), idle/2
	}
	return errors.Join(tcp.SetKeepAliveConfig(probes), limitUnacknowledged(tcp, idle))
}

// maxTCPIdle is the longest that Linux will wait before it probes.
const maxTCPIdle = 9 * time.Hour
