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
	"example.com/dormouse/session/internal/protocol"
	"example.com/dormouse/session/internal/protocol/message"
	"example.com/dormouse/session/internal/transport"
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

	EarlyData  EarlyData
	Streams    int
	AckTimeout time.Duration
	Linger     time.Duration

	Logger *slog.Logger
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
	maxKeepAlive = math.MaxUint16 * time.Second
	minPacket    = 128
	maxPacket    = 16 << 20
)

// Check reports the first setting that cannot work.
func (c *Config) Check() error {
	brokers, err := reach.ParseAll(c.Brokers)
	if err != nil {
		return err
	}
	if err := cmp.Or(new(c.network()).Check(brokers), reach.CheckPins(c.Pins), checkCredentials(c.Username, c.Password), c.Properties.check()); err != nil {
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
	case c.Version != 0 && c.Version != MQTT311 && c.Version != MQTT5:
		return fmt.Errorf("MQTT version %d: use MQTT5 or MQTT311", c.Version)
	case c.EarlyData > EarlyNever:
		return fmt.Errorf("early data setting %d: use EarlyAuto, EarlyAlways or EarlyNever", c.EarlyData)
	case c.KeepAlive < 0 || c.KeepAlive > maxKeepAlive:
		return fmt.Errorf("keep-alive %v: the most is 65535 seconds", c.KeepAlive)
	case c.SessionExpiry < 0 || c.AckTimeout <= 0 || c.Linger < 0:
		return errors.New("session expiry, acknowledgement timeout and linger cannot be negative")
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

func (c *Config) protocol() protocol.Config {
	p := protocol.Config{
		Will: c.Will, Birth: c.Birth, WillDelay: message.Seconds(c.Properties.WillDelay), MaxInFlight: c.MaxInFlight, Version: packet.Version(c.Version),
		CleanSession: c.CleanSession, MaxPacketSize: c.MaxPacketSize,
		KeepAlive: c.KeepAlive, SessionExpiry: c.SessionExpiry, AckTimeout: c.AckTimeout, Linger: c.Linger,
	}
	if c.Authenticator != nil {
		p.Version = packet.V5
	}
	from, to := &c.Properties, &p.Properties
	to.Connect.User, to.Disconnect.User = message.User(from.Connect), message.User(from.Disconnect)
	to.Subscribe.User, to.Unsubscribe.User = message.User(from.Subscribe), message.User(from.Unsubscribe)
	if to.Connect.ReceiveMaximum = from.ReceiveMaximum; from.SubscriptionID != 0 {
		to.Subscribe.SubscriptionIDs = []uint32{from.SubscriptionID}
	}
	return p
}

func (c *Config) transport(store *persist.Store, system transport.System, login func(context.Context) (packet.Login, error)) transport.Config {
	brokers, _ := reach.ParseAll(c.Brokers) // they have been checked
	secure := c.TLS.Clone()
	reach.Pin(secure, c.Pins)
	return transport.Config{
		Brokers: brokers, Network: c.network(), TLS: secure, ClientID: c.ClientID, Username: c.Username, Login: login,
		EarlyData: transport.EarlyData(c.EarlyData), Will: c.Will != nil, Streams: c.Streams, MaxPacketSize: c.MaxPacketSize,
		KeepAlive: c.KeepAlive, Logger: c.Logger, Store: transportStore{store}, System: system,
	}
}
