package sdk

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"slices"
	"time"

	"example.com/dormouse/internal/packet"
	"example.com/dormouse/internal/reach"
	"example.com/dormouse/session"
	"example.com/dormouse/session/fate"
)

// Config is a client's settings. It needs Brokers, and StateDir or MemoryOnly.
type Config struct {
	// Brokers are URLs, tried in turn, starting with the last that worked, and
	// now and then with the first:
	// quic://host[:14567], which falls back to TLS on the same port number,
	// mqtts://host[:8883] (or ssl:// or tls://), mqtt://host[:1883] (or tcp://),
	// wss://host[:443]/path, ws://host[:80]/path or unix:///path. They must lead
	// to one broker or cluster, since they share a session. At most 16.
	// A name under .local is also sought by multicast DNS.
	Brokers []string

	// WebSocket is what ws:// and wss:// need: websocket.Upgrade, from package sdk/websocket.
	WebSocket Upgrader
	// Proxy comes from package sdk/proxy.
	Proxy Proxy
	// Bind is the interface, such as wwan0, or the local address to connect from.
	// Names are still looked up by the system's route.
	Bind string
	// Dial makes TCP connections in place of the system. It is given a host's name
	// and port, and the client adds any TLS. Unless ListenUDP is set too, a quic://
	// broker is reached only over TLS.
	Dial DialFunc
	// ListenUDP opens the socket of each QUIC connection, for "udp4" or "udp6".
	ListenUDP func(network string) (net.PacketConn, error)

	// StateDir is the folder for the outbox, tickets and session. It is made
	// if need be, and one client holds it at a time.
	StateDir string
	// MemoryOnly keeps all that in memory instead, to be lost with the process.
	MemoryOnly bool
	// OutboxBytes limits the outbox. The default is 256 MiB.
	OutboxBytes int64
	// DropOldest makes a full outbox drop its oldest messages, and count
	// them, instead of refusing new ones with ErrFull.
	DropOldest bool

	// Budget limits the bytes of a month. It also makes the default KeepAlive half an hour.
	Budget Budget
	// Recovery says how the client bears with a broker that it cannot use.
	Recovery Recovery

	// ClientID names the session at the broker. By default one is made up and
	// kept in the state folder.
	ClientID string
	Username string
	Password string
	// Credentials is asked before each attempt to connect, for tokens that expire.
	// If it gives no user name, Username serves. It has 30 seconds, and must heed ctx.
	// After an error the client tries again later; wrap ErrDenied if that is futile.
	Credentials func(ctx context.Context) (Credentials, error)
	// Authenticator turns on enhanced authentication, and with it MQTT 5. Nothing
	// follows CONNECT until the exchange is over. See also [Client.Reauthenticate].
	Authenticator Authenticator

	// CAFile holds the CAs to trust instead of the system's, in PEM or DER, or is a folder of such files.
	CAFile string
	// Pins are the broker's keys, each as sha256// and the base64 of the digest of its
	// SubjectPublicKeyInfo. If there are any, a server must hold one of them, and its
	// certificate's CA, names and dates do not matter.
	Pins []string
	// Certificate is this device's, from [LoadCertificate] or a secure element.
	Certificate *tls.Certificate
	// TLS is for what those cannot say. Verification cannot be turned off.
	// Tickets are bound to its Certificates, but not to what GetClientCertificate returns.
	TLS *tls.Config
	// PostQuantum adds ML-KEM to the key exchange, so that a recording stays
	// secret from a future quantum computer. It costs 2.3 KB each connection.
	PostQuantum bool
	// EarlyData says which servers get early data (0-RTT).
	EarlyData EarlyData

	// Version fixes the MQTT version. By default the client tries 5, drops to
	// 3.1.1 if the broker refuses, and remembers. 3.1.1 carries no properties.
	Version Version
	// Will is published by the broker if the client vanishes without a
	// DISCONNECT. Confirming the DISCONNECT costs each wake a second round trip.
	Will *Message
	// Birth is published first on every connection, as the retained "online" that
	// undoes a will. It is never stored, and goes at QoS 1 at most. If the broker
	// refuses it, Status.Stall says so.
	Birth *Message
	// Properties are for packets other than messages, under MQTT 5.
	Properties Properties
	// MaxInFlight lowers the broker's limit on unacknowledged messages.
	MaxInFlight int
	// KeepAlive is the longest that the broker goes without hearing from the
	// client. The default is a minute, and a negative value turns pings off.
	// Either way a small heartbeat every ten seconds finds a dead link at both
	// ends. A longer KeepAlive asks for silence instead: the only heartbeats are
	// then those that a NAT proves to need.
	KeepAlive time.Duration
	// CleanSession asks the broker to keep nothing between connections, so
	// messages sent to a sleeping client are lost. It yields to QoS 2, which
	// needs the broker's memory to be exactly-once.
	CleanSession bool
	// SessionExpiry is how long an MQTT 5 broker keeps the session of an
	// absent client. The default is a week.
	SessionExpiry time.Duration
	// MaxPacketSize limits messages in both directions, with their topics and
	// properties. The default is 4 MiB and the most is 16 MiB.
	MaxPacketSize int

	// NoCompression sends and receives messages as they are, even with a gateway. The size of a
	// compressed batch can give away a secret in it to someone who chooses other parts of it.
	NoCompression bool
	// Streams is how many QUIC streams to use, the control stream included, up
	// to 16. The default is 9 with the gateway and 1 with other servers.
	Streams int
	// AckTimeout is how long an answer may be owed with nothing moving, before
	// the client dials again. The default is 10 seconds. The client adds four
	// round trips, and doubles the sum, up to three times, while it keeps running out.
	AckTimeout time.Duration
	// Linger is how long a subscriber stays after the last QoS 1 or 2 message
	// before it sleeps, for brokers that are slow to send what they held. By default
	// it follows the pace that the broker has shown, from nothing up to 1.2 seconds.
	Linger time.Duration

	// Handlers says what becomes of messages that no handler takes.
	Handlers HandlerOptions

	// OnEvent hears of each connection, its end, and each failed attempt, in order and on
	// a goroutine of its own. It may use the client, but not close it. If it falls
	// 64 events behind, it misses the oldest.
	OnEvent func(Event)
	// OnReport hears what becomes of every message and connection, in order, and misses
	// nothing. A report comes before the call that waits for it returns, and Status
	// already includes it. Like the Logger it runs on the client's own goroutine, so it
	// must return promptly, and of the client's methods may call only Status.
	OnReport func(fate.Report)
	// Logger receives connections, failures and messages set aside, never
	// payloads or secrets. By default the client is silent.
	Logger *slog.Logger

	_ struct{} // fields may be added, so literals must name them
}

// HandlerOptions say what becomes of a QoS 1 or 2 message that no handler takes. In the end it is
// set aside on disk, where [Client.Unhandled] lists it, and only then acknowledged.
type HandlerOptions struct {
	// Attempts is how often a message's handler may fail, across wakes and restarts. The
	// default is 8, which takes two minutes, and the most is 255. With a negative number the
	// message holds up its topic until it is handled.
	Attempts int
	// Unmatched, if set, gets the messages that match no subscription, as from a broker
	// that rewrites topics.
	Unmatched Handler

	_ struct{} // fields may be added, so literals must name them
}

// EarlyData says which servers get MQTT in the first flight of a handshake,
// which anyone who recorded it can send again. Empty means EarlyAuto.
type EarlyData string

// The settings for early data.
const (
	EarlyAuto   EarlyData = "auto"   // servers that have shown they refuse replays, as the gateway does
	EarlyAlways EarlyData = "always" // any server that accepts it
	EarlyNever  EarlyData = "never"
)

// Check reports the first setting that [Open] would refuse. It reads the
// CA file, but touches neither the state folder nor the network.
func (c Config) Check() error {
	_, err := c.resolve()
	return err
}

// resolve fills in the defaults and reads the files.
func (c *Config) resolve() (session.Config, error) {
	s := session.Config{
		Brokers: c.Brokers, ClientID: c.ClientID, Username: c.Username, Password: c.Password, Will: c.Will,
		Version: c.Version, CleanSession: c.CleanSession, Streams: c.Streams, Linger: c.Linger, NoCompression: c.NoCompression, Budget: c.Budget, Recovery: c.Recovery,
		WebSocket: c.WebSocket, Proxy: c.Proxy, Bind: c.Bind, Dial: c.Dial, ListenUDP: c.ListenUDP,
		Credentials: c.Credentials, Authenticator: c.Authenticator, Pins: slices.Clone(c.Pins),
		Birth: c.Birth, Properties: c.Properties, MaxInFlight: c.MaxInFlight, OnEvent: c.OnEvent, OnReport: c.OnReport,
		Attempts: max(0, cmp.Or(c.Handlers.Attempts, 8)), Unmatched: c.Handlers.Unmatched,
		KeepAlive:     max(0, cmp.Or(c.KeepAlive, packet.DefaultKeepAlive)),
		SessionExpiry: cmp.Or(c.SessionExpiry, 7*24*time.Hour),
		MaxPacketSize: cmp.Or(c.MaxPacketSize, 4<<20),
		AckTimeout:    cmp.Or(c.AckTimeout, 10*time.Second),
		Logger:        cmp.Or(c.Logger, slog.New(slog.DiscardHandler)),
		TLS:           cmp.Or(c.TLS.Clone(), new(tls.Config)),
	}
	if c.KeepAlive == 0 && c.Budget.Bytes > 0 {
		s.KeepAlive = 30 * time.Minute
	}
	switch c.EarlyData {
	case "", EarlyAuto:
	case EarlyAlways:
		s.EarlyData = session.EarlyAlways
	case EarlyNever:
		s.EarlyData = session.EarlyNever
	default:
		return s, fmt.Errorf("early data %q: use auto, always or never", c.EarlyData)
	}
	switch {
	case c.MemoryOnly == (c.StateDir != ""):
		return s, errors.New("set StateDir, or else MemoryOnly to lose unsent messages with the process")
	case c.OutboxBytes < 0:
		return s, errors.New("the outbox limit is negative: use 0 for the default")
	}
	if err := s.Check(); err != nil {
		return s, err
	}
	for _, b := range c.unsecured() {
		if c.Password != "" || c.Credentials != nil || c.Authenticator != nil || b.Query != "" {
			return s, fmt.Errorf("%v is not encrypted, whatever the TLS settings, so the password or token would go in the clear: %s", b, secureAdvice(b))
		}
	}
	reach.ApplyTLS(s.TLS, c.Certificate, c.PostQuantum)
	return s, c.followFiles(&s)
}

// unsecured returns the brokers that have no TLS, if the settings suggest that it was meant.
func (c *Config) unsecured() []reach.Broker {
	if c.CAFile == "" && c.Certificate == nil && c.TLS == nil && len(c.Pins) == 0 && !c.PostQuantum {
		return nil
	}
	brokers, _ := reach.ParseAll(c.Brokers) // they have been checked
	return slices.DeleteFunc(brokers, func(b reach.Broker) bool { return b.Kind != reach.TCP && b.Kind != reach.WS })
}

func secureAdvice(b reach.Broker) string {
	if b.Kind == reach.WS {
		return "use wss://, or remove the TLS settings"
	}
	return "use mqtts://, or remove the TLS settings"
}
