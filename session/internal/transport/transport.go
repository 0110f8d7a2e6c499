// Package transport makes and keeps the connection that package route has planned:
// the race between addresses, QUIC and its fallback, tickets, timing and streams.
// It moves whole packets, and knows nothing of what they mean.
//
// One goroutine owns a [Connector], and each [Conn] that it yields. Dialling,
// reading and slow writes happen on goroutines of their own, which report
// through channels.
package transport

import (
	"context"
	"crypto/sha256"
	"log/slog"
	"net"
	"net/netip"
	"time"

	"example.com/dormouse/internal/clock"
	"example.com/dormouse/internal/packet"
	"example.com/dormouse/internal/reach"
	"example.com/dormouse/persist"
	"example.com/dormouse/session/internal/settings"
)

// Config is what a connector needs.
type Config struct {
	*settings.Client
	// Login is called once for each dial, and its result goes with each Conn of that dial.
	Login   func(context.Context) (packet.Login, error)
	Logger  *slog.Logger
	Tickets Tickets
	System  System
}

// Tickets is the part of the store that keeps them. Dials use it from their own goroutines.
type Tickets interface {
	Ticket(server string, binding [sha256.Size]byte) (persist.Ticket, bool)
	SaveTicket(server string, binding [sha256.Size]byte, t persist.Ticket) error
}

// A System is the operating system, or a test's stand-in.
type System struct {
	Listen func(network string) (net.PacketConn, error)
	Dial   func(ctx context.Context, to netip.AddrPort) (net.Conn, error) // TCP
	Lookup func(ctx context.Context, network, host string) ([]netip.Addr, error)
	Source func(to netip.AddrPort) netip.Addr
	Watch  func(changed chan<- struct{}) (stop func(), err error)
	Uptime func() time.Duration
}

// OS returns the real system, as n sees it.
func OS(n *reach.Network) System {
	return System{n.Listen, n.DialTCP, n.Lookup, n.Source, watchRoutes, clock.Uptime}
}

// Info describes a connection. Its words are those of session.Connection.
type Info struct {
	Broker           string
	Address          netip.AddrPort
	Kind             Kind
	Handshake        Handshake
	Cipher           string
	Started, Secured time.Time
}

// Kind is what carries a connection.
type Kind = reach.Kind

// An endpoint is one broker URL.
type endpoint = reach.Broker

// The kinds that race each other.
const (
	QUIC = reach.QUIC
	TLS  = reach.TLS
)

// Handshake is how a connection was secured.
type Handshake string

// The kinds of handshake.
const (
	Full         Handshake = "full"
	Resumed      Handshake = "resumed"
	Early        Handshake = "early"
	EarlyRefused Handshake = "early refused"
)
