// Package settings has a client's settings, checked and parsed, in the one form that
// the lifecycle, the protocol and the transport all read. sdk.Config describes them.
package settings

import (
	"context"
	"crypto/tls"
	"time"

	"example.com/dormouse/internal/packet"
	"example.com/dormouse/internal/reach"
	"example.com/dormouse/persist"
)

// A Handler is the program's. The pure parts only keep it, for the loop to call.
type Handler = func(context.Context, persist.Message) error

// Client never changes once its session is open.
type Client struct {
	Brokers            []reach.Broker
	Network            reach.Network
	TLS                *tls.Config
	ClientID, Username string
	Streams            int
	// Early data goes to the gateway, or to any server.
	EarlyToGateway, EarlyToAny bool

	Version     packet.Version // 0 tries MQTT 5, then 3.1.1
	Will, Birth *persist.Message
	WillDelay   uint32
	// Properties are added to the packets of those types.
	Properties    struct{ Connect, Subscribe, Unsubscribe, Disconnect packet.Properties }
	MaxInFlight   int // 0 leaves it to the broker
	MaxPacketSize int
	MaxIncoming   int // that, or less under a budget
	NoCompression bool
	CleanSession  bool

	Budget     int64 // bytes a month; 0 for no limit
	BillingDay int

	Outlast bool
	MaxWait time.Duration
	Reload  func(*tls.Config) error // may be nil

	Attempts  int     // of a failing handler; 0 for no limit
	Unmatched Handler // may be nil

	KeepAlive, SessionExpiry, AckTimeout, Linger time.Duration
}

// Quiet reports whether the client has asked for silence between its pings.
func (c *Client) Quiet() bool { return c.KeepAlive > packet.DefaultKeepAlive }
