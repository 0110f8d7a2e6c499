package session

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"math"
	"net"
	"time"

	"example.com/dormouse/internal/packet"
	"example.com/dormouse/internal/reach"
	"example.com/dormouse/persist"
	"example.com/dormouse/session/fate"
	"example.com/dormouse/session/internal/budget"
	"example.com/dormouse/session/internal/protocol/message"
	"example.com/dormouse/session/internal/settings"
)

// Config is a session's settings. The fields are those of sdk.Config, which
// describes them, with files read and defaults filled in.
type Config struct {
	Brokers  []string
	TLS      *tls.Config
	ClientID string
	Username string
	Password string
	Will     *persist.Message

	Pins          []string
	Credentials   func(context.Context) (Credentials, error)
	Authenticator Authenticator
	Birth         *persist.Message
	OnEvent       func(Event)
	OnReport      func(fate.Report)
	Properties    Properties
	MaxInFlight   int
	Attempts      int // 0 for no limit
	Unmatched     Handler

	Bind      string
	Dial      DialFunc
	ListenUDP func(network string) (net.PacketConn, error)
	Proxy     Proxy
	WebSocket Upgrader

	Version       Version
	KeepAlive     time.Duration
	CleanSession  bool
	SessionExpiry time.Duration
	MaxPacketSize int

	EarlyData     EarlyData
	Streams       int
	AckTimeout    time.Duration
	Linger        time.Duration
	NoCompression bool
	Budget        Budget
	Recovery      Recovery

	Logger *slog.Logger
}

// Recovery is sdk.Recovery, which describes it.
type Recovery struct {
	Outlast bool
	MaxWait time.Duration
	Reload  func(*tls.Config) error

	_ struct{} // fields may be added, so literals must name them
}

// A DialFunc is like net.Dialer's DialContext.
type DialFunc = func(ctx context.Context, network, address string) (net.Conn, error)

// A Proxy returns what dials a broker, given its URL and what dials directly, or
// nil if that broker needs no proxy.
type Proxy = func(broker string, direct DialFunc) DialFunc

// An Upgrader opens a WebSocket to url over conn.
type Upgrader = func(ctx context.Context, conn net.Conn, url string) (net.Conn, error)

// Properties are the MQTT 5 properties of packets other than messages.
type Properties struct {
	// User properties for the packets of those names.
	Connect, Subscribe, Unsubscribe, Disconnect []persist.Property
	// WillDelay is how long the broker waits for the client to return before it
	// publishes the will, unless the session expires first.
	WillDelay time.Duration
	// ReceiveMaximum lowers how many unacknowledged messages the broker may send, from 128.
	ReceiveMaximum uint16
	// SubscriptionID, unless 0, goes with each subscription and returns in each Envelope.
	SubscriptionID uint32
}

func (p *Properties) check() error {
	const maxID = 1<<28 - 1
	for _, user := range [...][]persist.Property{p.Connect, p.Subscribe, p.Unsubscribe, p.Disconnect} {
		if err := message.Check(&persist.Message{Topic: "-", Properties: user}, math.MaxUint16); err != nil {
			return fmt.Errorf("properties, of up to 64 KiB for each packet: %w", err)
		}
	}
	if p.WillDelay < 0 || p.SubscriptionID > maxID {
		return errors.New("the will's delay cannot be negative, nor a subscription id over 268435455")
	}
	return nil
}

// A Handler receives a message, which is its to keep. The message is
// acknowledged when the handler returns nil.
type Handler func(ctx context.Context, m persist.Message) error

// Version is a version of MQTT. The zero value tries 5, then 3.1.1.
type Version uint8

// The versions of MQTT.
const (
	MQTT311 = Version(packet.V311)
	MQTT5   = Version(packet.V5)
)

// String returns "5", "3.1.1" or "auto".
func (v Version) String() string {
	if v == 0 {
		return "auto"
	}
	return packet.Version(v).String()
}

// EarlyData says which servers get MQTT in the first flight of a handshake,
// which anyone who recorded it can send again.
type EarlyData uint8

// The settings for early data.
const (
	EarlyAuto   EarlyData = iota // servers that have shown they refuse replays
	EarlyAlways                  // any server that accepts it
	EarlyNever
)

const (
	maxStreams   = 16
	maxAttempts  = math.MaxUint8
	maxKeepAlive = math.MaxUint16 * time.Second
	minPacket    = 128
	maxPacket    = 16 << 20
)

// Check reports the first setting that cannot work.
func (c *Config) Check() error {
	_, err := c.settings()
	return err
}

func (c *Config) check(brokers []reach.Broker) error {
	if err := cmp.Or(new(c.network()).Check(brokers), reach.CheckPins(c.Pins), checkCredentials(c.Username, c.Password), c.Properties.check(), c.Budget.check()); err != nil {
		return err
	}
	if err := packet.CheckString(c.ClientID); err != nil {
		return fmt.Errorf("client id: %w", err)
	}
	switch {
	case c.TLS == nil || c.Logger == nil:
		return errors.New("TLS and Logger must be set")
	case c.TLS.InsecureSkipVerify:
		return errors.New("certificates are always verified: give the broker's CA, or pin its key, instead of InsecureSkipVerify")
	case c.Password != "" && c.Credentials != nil:
		return errors.New("set Password or Credentials, not both")
	case c.Authenticator != nil && c.Version == MQTT311:
		return errors.New("enhanced authentication needs MQTT 5")
	case c.MaxInFlight < 0:
		return errors.New("the limit on messages in flight is negative: use 0 for the broker's")
	case c.Attempts > maxAttempts:
		return fmt.Errorf("%d attempts for a handler: use up to %d, or a negative number for no limit", c.Attempts, maxAttempts)
	case c.Version != 0 && c.Version != MQTT311 && c.Version != MQTT5:
		return fmt.Errorf("MQTT version %d: use MQTT5 or MQTT311", c.Version)
	case c.EarlyData > EarlyNever:
		return fmt.Errorf("early data setting %d: use EarlyAuto, EarlyAlways or EarlyNever", c.EarlyData)
	case c.KeepAlive < 0 || c.KeepAlive > maxKeepAlive:
		return fmt.Errorf("keep-alive %v: the most is 65535 seconds", c.KeepAlive)
	case c.SessionExpiry < 0 || c.AckTimeout <= 0 || c.Linger < 0 || c.Recovery.MaxWait < 0:
		return errors.New("session expiry, acknowledgement timeout, linger and the longest wait cannot be negative")
	case c.MaxPacketSize < minPacket || c.MaxPacketSize > maxPacket:
		return fmt.Errorf("packet size limit %d: use %d to %d bytes", c.MaxPacketSize, minPacket, maxPacket)
	case c.Streams < 0 || c.Streams > maxStreams:
		return fmt.Errorf("%d streams: use 1 to %d, or 0 to suit the server", c.Streams, maxStreams)
	}
	if c.Will != nil {
		if err := message.Check(c.Will, math.MaxUint16); err != nil {
			return fmt.Errorf("will: %w", err)
		}
	}
	if c.Birth != nil {
		if err := message.Check(c.Birth, c.MaxPacketSize); err != nil {
			return fmt.Errorf("birth message: %w", err)
		}
	}
	return nil
}

func (c *Config) network() reach.Network {
	return reach.Network{Bind: c.Bind, Dial: c.Dial, ListenUDP: c.ListenUDP, Proxy: c.Proxy, WebSocket: c.WebSocket}
}

// settings checks c, and returns it as the inner packages read it.
func (c *Config) settings() (*settings.Client, error) {
	brokers, err := reach.ParseAll(c.Brokers)
	if err = cmp.Or(err, c.check(brokers)); err != nil {
		return nil, err
	}
	p := &settings.Client{
		Brokers: brokers, Network: c.network(), TLS: c.TLS.Clone(), ClientID: c.ClientID, Username: c.Username, Streams: c.Streams,
		EarlyToGateway: c.EarlyData != EarlyNever, EarlyToAny: c.EarlyData == EarlyAlways,
		Version: packet.Version(c.Version), Will: cloneOf(c.Will), Birth: cloneOf(c.Birth), WillDelay: message.Seconds(c.Properties.WillDelay),
		MaxInFlight: c.MaxInFlight, MaxPacketSize: c.MaxPacketSize, CleanSession: c.CleanSession, Attempts: c.Attempts, Unmatched: c.Unmatched,
		KeepAlive: c.KeepAlive, SessionExpiry: c.SessionExpiry, AckTimeout: c.AckTimeout, Linger: c.Linger,
		MaxIncoming: c.MaxPacketSize, NoCompression: c.NoCompression,
		Outlast: c.Recovery.Outlast, MaxWait: cmp.Or(c.Recovery.MaxWait, budget.MaxRest), Reload: c.Recovery.Reload,
	}
	if p.Budget, p.BillingDay = c.Budget.Bytes, c.Budget.Day; p.Budget > 0 {
		p.MaxIncoming = int(min(int64(p.MaxIncoming), budget.MaxIncoming(p.Budget)))
	}
	reach.Pin(p.TLS, c.Pins)
	if c.Authenticator != nil {
		p.Version = packet.V5
	}
	from, to := &c.Properties, &p.Properties
	to.Connect.User, to.Disconnect.User = message.User(from.Connect), message.User(from.Disconnect)
	to.Subscribe.User, to.Unsubscribe.User = message.User(from.Subscribe), message.User(from.Unsubscribe)
	if to.Connect.ReceiveMaximum = from.ReceiveMaximum; from.SubscriptionID != 0 {
		to.Subscribe.SubscriptionIDs = []uint32{from.SubscriptionID}
	}
	return p, nil
}

func cloneOf(m *persist.Message) *persist.Message {
	if m == nil {
		return nil
	}
	return new(message.Clone(m))
}
