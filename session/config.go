package session

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"math"
	"time"

	"example.com/dormouse/internal/packet"
	"example.com/dormouse/persist"
	"example.com/dormouse/session/internal/protocol"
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
	if err := transport.CheckBrokers(c.Brokers); err != nil {
		return err
	}
	if err := packet.CheckString(c.ClientID); err != nil {
		return fmt.Errorf("client id: %w", err)
	}
	if err := packet.CheckString(c.Username); err != nil {
		return fmt.Errorf("user name: %w", err)
	}
	switch {
	case c.TLS == nil || c.Logger == nil:
		return errors.New("TLS and Logger must be set")
	case c.TLS.InsecureSkipVerify:
		return errors.New("certificates are always verified: give the broker's CA instead of InsecureSkipVerify")
	case len(c.Password) > math.MaxUint16:
		return errors.New("the password is over 65535 bytes")
	case c.Password != "" && c.Username == "":
		return errors.New("a password needs a user name")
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
		if err := protocol.CheckMessage(c.Will, math.MaxUint16); err != nil {
			return fmt.Errorf("will: %w", err)
		}
	}
	return nil
}

func (c *Config) protocol() protocol.Config {
	return protocol.Config{
		Username: c.Username, Password: c.Password, Will: c.Will, Version: packet.Version(c.Version),
		CleanSession: c.CleanSession, MaxPacketSize: c.MaxPacketSize,
		KeepAlive: c.KeepAlive, SessionExpiry: c.SessionExpiry, AckTimeout: c.AckTimeout, Linger: c.Linger,
	}
}

func (c *Config) transport(store *persist.Store, system transport.System) transport.Config {
	return transport.Config{
		Brokers: c.Brokers, TLS: c.TLS, ClientID: c.ClientID, Username: c.Username, Password: c.Password,
		EarlyData: transport.EarlyData(c.EarlyData), Will: c.Will != nil, Streams: c.Streams, MaxPacketSize: c.MaxPacketSize,
		KeepAlive: c.KeepAlive, Logger: c.Logger, Store: transportStore{store}, System: system,
	}
}
