package gateway

import (
	"cmp"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"net/url"
	"path/filepath"
	"strconv"
	"sync/atomic"
	"syscall"

	"example.com/dormouse/internal/gateway/embedded"
	"example.com/dormouse/internal/textfile"
)

// upstream is where the broker is.
type upstream struct {
	addr string
	tls  *atomic.Pointer[tls.Config]    // nil for plain TCP
	last atomic.Pointer[netip.AddrPort] // where the broker last answered

	embedded *embedded.Broker // nil with --upstream
}

func (g *Gateway) newUpstream() (*upstream, error) {
	cfg := &g.cfg
	if cfg.Upstream == "" {
		return embeddedUpstream(cfg)
	}
	// These errors leave the URL out, since it may hold a password.
	u, err := url.Parse(cfg.Upstream)
	if err != nil || u.Scheme != "mqtt" && u.Scheme != "mqtts" || u.Hostname() == "" || u.RequestURI() != "/" {
		return nil, misuse("--upstream must be mqtt://HOST[:PORT] or mqtts://HOST[:PORT]")
	}
	if port, err := strconv.ParseUint(cmp.Or(u.Port(), "1"), 10, 16); err != nil || port == 0 {
		return nil, misuse("the port of --upstream must be from 1 to 65535")
	}
	if u.User != nil {
		return nil, misuse("--upstream takes no user or password: each device sends its own")
	}
	if u.Scheme == "mqtt" {
		if cfg.upstreamFiles() {
			return nil, misuse("--upstream-cafile and --upstream-cert need mqtts://, not mqtt://")
		}
		return &upstream{addr: net.JoinHostPort(u.Hostname(), cmp.Or(u.Port(), "1883"))}, nil
	}

	b := &upstream{addr: net.JoinHostPort(u.Hostname(), cmp.Or(u.Port(), "8883")), tls: new(atomic.Pointer[tls.Config])}
	return b, g.follow("certificates for the broker", func() error {
		conf, err := upstreamTLS(cfg, u.Hostname())
		if err == nil {
			b.tls.Store(conf)
		}
		return err
	}, cfg.UpstreamCAFile, cfg.UpstreamCertFile, cfg.UpstreamKeyFile)
}

func upstreamTLS(cfg *Config, host string) (conf *tls.Config, err error) {
	conf = &tls.Config{ServerName: host, ClientSessionCache: tls.NewLRUClientSessionCache(1)}
	if cfg.UpstreamCAFile != "" {
		if conf.RootCAs, err = textfile.CertPool(cfg.UpstreamCAFile); err != nil {
			return nil, fmt.Errorf("--upstream-cafile: %w", err)
		}
	}
	if cfg.UpstreamCertFile != "" {
		pair, err := textfile.KeyPair(cfg.UpstreamCertFile, cfg.UpstreamKeyFile)
		if err != nil {
			return nil, fmt.Errorf("--upstream-cert and --upstream-key: %w", err)
		}
		conf.Certificates = []tls.Certificate{pair}
	}
	return conf, nil
}

// embeddedUpstream returns where the embedded broker is asked to listen.
func embeddedUpstream(cfg *Config) (*upstream, error) {
	addr, err := resolve("--mqtt-listen", cmp.Or(cfg.MQTTListen, DefaultMQTTListen))
	if err == nil && !addr.Addr().IsLoopback() {
		err = misuse("--mqtt-listen %q is not on loopback, and the embedded broker checks no passwords", cfg.MQTTListen)
	}
	return &upstream{addr: addr.String()}, err
}

// embed starts the embedded broker, and settles its address.
func (g *Gateway) embed() error {
	addr := netip.MustParseAddrPort(g.broker.addr)
	cfg := embedded.Config{
		Dir: filepath.Join(g.cfg.StateDir, "broker"), Listen: addr, MaxPacket: g.cfg.MaxPacket,
		MaxStore: g.cfg.MaxStore, SessionExpiry: g.cfg.SessionExpiry, Logger: g.cfg.Logger,
	}
	broker, err := embedded.Start(cfg)
	if errors.Is(err, syscall.EADDRINUSE) {
		if g.cfg.MQTTListen != "" {
			return fmt.Errorf("%v is taken: choose another --mqtt-listen, or relay to the broker there with --upstream mqtt://%[1]v", addr)
		}
		g.cfg.Logger.Warn("the embedded broker takes a free port; to use the broker on the usual one, give --upstream", "taken", addr)
		cfg.Listen = netip.AddrPortFrom(addr.Addr(), 0)
		broker, err = embedded.Start(cfg)
	}
	if err != nil {
		return fmt.Errorf("starting the embedded broker: %w", err)
	}
	g.broker.addr, g.broker.embedded, g.relay.Roomy = broker.Addr(), broker, true
	g.closers = append(g.closers, func() error { broker.Close(); return nil })
	return nil
}
