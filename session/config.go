package session

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"math"
	"net"
	"net/url"
	"strconv"
	"strings"
	"time"

	"example.com/dormouse/internal/packet"
	"example.com/dormouse/persist"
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
	if _, err := parseBrokers(c.Brokers); err != nil {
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
		if err := checkMessage(c.Will, math.MaxUint16); err != nil {
			return fmt.Errorf("will: %w", err)
		}
	}
	return nil
}

// An endpoint is one broker URL.
type endpoint struct {
	transport Transport
	host      string
	port      uint16
}

var schemes = map[string]struct {
	transport Transport
	port      string
}{
	"quic":      {QUIC, packet.DefaultPort},
	"quics":     {QUIC, packet.DefaultPort},
	"mqtt-quic": {QUIC, packet.DefaultPort},
	"mqtts":     {TLS, "8883"},
	"mqtt":      {TCP, "1883"},
}

const maxBrokers = 16

func parseBrokers(urls []string) ([]endpoint, error) {
	if len(urls) == 0 || len(urls) > maxBrokers {
		return nil, fmt.Errorf("%d brokers: give 1 to %d, such as quic://gateway.example", len(urls), maxBrokers)
	}
	endpoints := make([]endpoint, len(urls))
	for i, raw := range urls {
		var err error
		if endpoints[i], err = parseBroker(raw); err != nil {
			return nil, err
		}
	}
	return endpoints, nil
}

func parseBroker(raw string) (endpoint, error) {
	if strings.Contains(raw, "@") { // first, so that no error quotes a password
		return endpoint{}, errors.New("a broker URL holds no credentials: give the user name and password separately")
	}
	u, err := url.Parse(raw)
	if err != nil || u.Hostname() == "" || strings.Trim(u.Path, "/") != "" || u.RawQuery != "" {
		return endpoint{}, fmt.Errorf("broker %q: write it as quic://HOST or quic://HOST:PORT, with an IPv6 address in brackets", raw)
	}
	scheme, ok := schemes[u.Scheme]
	if !ok {
		return endpoint{}, fmt.Errorf("broker %q: the scheme must be quic://, mqtts:// or mqtt://", raw)
	}
	if u.Port() != "" {
		scheme.port = u.Port()
	}
	port, err := strconv.ParseUint(scheme.port, 10, 16)
	if err != nil || port == 0 {
		return endpoint{}, fmt.Errorf("broker %q: the port must be 1 to 65535", raw)
	}
	return endpoint{scheme.transport, strings.ToLower(u.Hostname()), uint16(port)}, nil
}

// String returns the URL in the one spelling under which it is remembered.
func (e endpoint) String() string {
	scheme := map[Transport]string{QUIC: "quic://", TLS: "mqtts://", TCP: "mqtt://"}[e.transport]
	return scheme + net.JoinHostPort(e.host, strconv.Itoa(int(e.port)))
}

// seconds rounds d up to what an MQTT property can hold.
func seconds(d time.Duration) uint32 {
	if d >= math.MaxUint32*time.Second {
		return math.MaxUint32
	}
	return uint32((d + time.Second - 1) / time.Second)
}
