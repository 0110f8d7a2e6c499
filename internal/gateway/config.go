package gateway

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/netip"
	"os"
	"slices"
	"strconv"
	"time"

	"example.com/dormouse/internal/gateway/budget"
	"example.com/dormouse/internal/gateway/cluster"
	"example.com/dormouse/internal/gateway/logs"
	"example.com/dormouse/internal/gateway/relay"
	"example.com/dormouse/internal/gateway/topics"
	"example.com/dormouse/internal/packet"
)

// The defaults of [Config].
const (
	DefaultListen         = "127.0.0.1:" + packet.DefaultPort
	DefaultMQTTListen     = "127.0.0.1:1883"
	DefaultMetricsListen  = "127.0.0.1:9467"
	DefaultIdleTimeout    = 30 * time.Second
	DefaultMaxKeepAlive   = 2 * time.Hour
	DefaultMaxPacket      = 16<<20 + 128<<10 // a 16 MiB payload, its topic and its properties
	DefaultMaxMemory      = 256 << 20        // or a quarter of the machine's, or what MaxPacket needs
	DefaultMaxConnections = 20_000
	DefaultMaxHandshakes  = 4096
)

// The ways in which devices are authenticated.
const (
	AuthCert     = "cert"     // by client certificate
	AuthUpstream = "upstream" // by the broker, which checks passwords
	AuthNone     = "none"
)

// ErrConfig marks a [Config] that is wrong in itself, whatever the machine's state.
var ErrConfig = errors.New("wrong usage")

// Config describes a gateway. Only StateDir is required.
type Config struct {
	StateDir string   // keys, and the embedded broker's store
	Listen   string   // for QUIC and for TLS over TCP; port 0 picks one
	Hosts    []string // further names and addresses for the gateway's own certificate

	// KeysFile holds the secret from which several gateways derive the same
	// ticket keys. It is made if absent. If empty, the keys are this gateway's own.
	KeysFile string

	Cluster cluster.Config // the store that several gateways share

	CertFile, KeyFile string // a certificate to use in place of the gateway's own

	Auth         string // required beyond loopback
	ClientCAFile string // with AuthCert, trusted in place of the gateway's CA

	OwnTopics    bool     // with AuthCert, keep each device to the topics under its name
	BackEnds     []string // the names that OwnTopics leaves free
	CommonTopics []string // the first levels that it leaves to every device

	Upstream                          string // mqtt:// or mqtts://; empty for the embedded broker
	UpstreamCAFile                    string // empty for the system's roots
	UpstreamCertFile, UpstreamKeyFile string
	UpstreamPasswordFile              string // with AuthCert, sent beside every device's name

	// MQTTListen is the embedded broker's loopback address; port 0 picks one.
	// If empty it is DefaultMQTTListen, or a free port when that is taken.
	MQTTListen string

	MaxStore      int64         // bytes in the embedded broker's store; 0 for its default
	SessionExpiry time.Duration // of its abandoned sessions; 0 for its default

	MetricsListen  string // for /metrics and /healthz; if empty, there are none
	MetricsMayMove bool   // to a free port, if that one is taken

	IdleTimeout    time.Duration // after which a silent device counts as gone
	MaxKeepAlive   time.Duration // the longest silence that a device may ask for
	MaxPacket      int           // bytes
	MaxMemory      int64         // bytes, for the whole process
	MaxConnections int
	NoCompression  bool
	MaxHandshakes  int // at once, for each of QUIC and TLS

	Logger *slog.Logger     // silent by default
	Now    func() time.Time // the clock of certificates and tickets

	Network *Network // for tests in fake time
}

// A Network stands in for the gateway's sockets. It has no TCP for devices.
type Network struct {
	UDP        PacketConn
	DialBroker func(context.Context) (relay.BrokerConn, error)
	Upkeep     time.Duration // how often files and connections are looked at, unless 0
}

func (c *Config) setDefaults() {
	c.Listen = cmp.Or(c.Listen, DefaultListen)
	c.IdleTimeout = cmp.Or(c.IdleTimeout, DefaultIdleTimeout)
	c.MaxKeepAlive = cmp.Or(c.MaxKeepAlive, DefaultMaxKeepAlive)
	c.MaxPacket = cmp.Or(c.MaxPacket, DefaultMaxPacket)
	c.MaxMemory = cmp.Or(c.MaxMemory, max(DefaultMaxMemory, budget.Machine(os.DirFS("/"))/4, 2*budget.Least(c.MaxPacket)-2*budget.Program))
	c.MaxConnections = cmp.Or(c.MaxConnections, DefaultMaxConnections)
	c.MaxHandshakes = cmp.Or(c.MaxHandshakes, DefaultMaxHandshakes)
	c.Logger = logs.Limit(cmp.Or(c.Logger, slog.New(slog.DiscardHandler)))
	if c.Now == nil {
		c.Now = time.Now
	}
}

// check refuses settings that are out of range or that contradict each other.
func (c *Config) check(listen netip.AddrPort) error {
	const minPacket, maxPacket = 1 << 10, 256 << 20
	const maxIdleTimeout = 12 * time.Hour // TCP probes start at half of it: see maxTCPIdle
	switch {
	case c.StateDir == "":
		return misuse("give --state, a folder in which to keep keys")
	case c.Auth != "" && c.Auth != AuthCert && c.Auth != AuthUpstream && c.Auth != AuthNone:
		return misuse("--auth %q is not cert, upstream or none", c.Auth)
	case c.Auth == "" && !listen.Addr().IsLoopback():
		return misuse("--listen %q opens the broker to other machines: choose --auth cert, upstream or none", c.Listen)
	case c.Auth == AuthUpstream && c.Upstream == "":
		return misuse("the embedded broker checks no passwords: give --upstream, or use --auth cert")
	case c.ClientCAFile != "" && c.Auth != AuthCert:
		return misuse("--client-cafile needs --auth cert")
	case c.OwnTopics && c.Auth != AuthCert:
		return misuse("--own-topics needs --auth cert, which gives each device its name")
	case len(c.BackEnds) > 0 && !c.OwnTopics:
		return misuse("--back-end needs --own-topics")
	case len(c.CommonTopics) > 0 && !c.OwnTopics:
		return misuse("--common-topic needs --own-topics")
	case slices.ContainsFunc(c.CommonTopics, func(level string) bool { return !topics.CanBeCommon(level) }):
		return misuse("--common-topic takes a first level, such as homeassistant: not reply, and without /, +, # or $")
	case c.Cluster.Enabled() && c.KeysFile != "":
		return misuse("--cluster shares ticket keys itself: leave out --ticket-keys")
	case (c.CertFile == "") != (c.KeyFile == ""):
		return misuse("--cert and --key go together")
	case c.CertFile != "" && len(c.Hosts) > 0:
		return misuse("--host cannot add names to the certificate given by --cert")
	case (c.UpstreamCertFile == "") != (c.UpstreamKeyFile == ""):
		return misuse("--upstream-cert and --upstream-key go together")
	case c.Upstream == "" && c.upstreamFiles():
		return misuse("--upstream-cafile and --upstream-cert need --upstream mqtts://HOST")
	case c.Upstream != "" && c.MQTTListen != "":
		return misuse("--mqtt-listen is for the embedded broker, which --upstream replaces")
	case c.Upstream != "" && (c.MaxStore != 0 || c.SessionExpiry != 0):
		return misuse("--max-store and --session-expiry are for the embedded broker, which --upstream replaces")
	case c.MaxStore != 0 && c.MaxStore < 1<<20:
		return misuse("--max-store must be at least 1 MiB")
	case c.SessionExpiry != 0 && c.SessionExpiry < time.Second:
		return misuse("--session-expiry must be at least 1s")
	case c.UpstreamPasswordFile != "" && (c.Auth != AuthCert || c.Upstream == ""):
		return misuse("--upstream-password-file needs --auth cert and --upstream")
	case c.IdleTimeout < 0 || c.IdleTimeout > maxIdleTimeout:
		return misuse("--idle-timeout must be positive, and at most %v", maxIdleTimeout)
	case c.MaxKeepAlive < 0 || c.MaxKeepAlive > 24*time.Hour:
		return misuse("--max-keep-alive must be positive, and at most 24h")
	case c.MaxHandshakes < 0:
		return misuse("--max-handshakes must be positive")
	case c.MaxPacket < minPacket || c.MaxPacket > maxPacket:
		return misuse("--max-packet must be from %d to %d bytes", minPacket, maxPacket)
	case c.MaxMemory < budget.Least(c.MaxPacket):
		return misuse("--max-memory must be at least %dMiB, or lower --max-packet", (budget.Least(c.MaxPacket)-1)>>20+1)
	case c.MaxConnections < 0:
		return misuse("--max-connections must be positive")
	}
	if err := c.Cluster.Check(); err != nil {
		return misuse("%v", err)
	}
	for _, host := range c.Hosts {
		if !validHost(host) {
			return misuse("--host %q is not a host name or an IP address; leave out any scheme and port", host)
		}
	}
	return nil
}

func (c *Config) upstreamFiles() bool { return c.UpstreamCAFile != "" || c.UpstreamCertFile != "" }

// resolve turns a flag's HOST:PORT into the one address that is both checked and bound.
func resolve(flag, address string) (netip.AddrPort, error) {
	host, port, err := net.SplitHostPort(address)
	number, portErr := strconv.ParseUint(port, 10, 16)
	if err != nil || portErr != nil {
		return netip.AddrPort{}, misuse("%s %q is not HOST:PORT", flag, address)
	}
	if host == "" {
		return netip.AddrPortFrom(netip.IPv4Unspecified(), uint16(number)), nil
	}
	addr, err := net.ResolveTCPAddr("tcp", address)
	if err != nil {
		return netip.AddrPort{}, fmt.Errorf("%s %q: %w", flag, address, err)
	}
	return netip.AddrPortFrom(addr.AddrPort().Addr().Unmap(), uint16(number)), nil
}

func misuse(format string, args ...any) error {
	return fmt.Errorf("%w: %s", ErrConfig, fmt.Sprintf(format, args...))
}
