package gateway

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"net/url"
	"path/filepath"
	"strconv"
	"syscall"

	"example.com/dormouse/internal/gateway/embedded"
	"example.com/dormouse/internal/gateway/relay"
	"example.com/dormouse/internal/textfile"
)

// upstream is where the broker is.
type upstream struct {
	addr string
	tls  *tls.Config // nil for plain TCP

	embedded *embedded.Broker // nil with --upstream
}

func newUpstream(cfg *Config) (upstream, error) {
	if cfg.Upstream == "" {
		return embeddedUpstream(cfg)
	}
	// These errors leave the URL out, since it may hold a password.
	u, err := url.Parse(cfg.Upstream)
	if err != nil || u.Scheme != "mqtt" && u.Scheme != "mqtts" || u.Hostname() == "" || u.RequestURI() != "/" {
		return upstream{}, misuse("--upstream must be mqtt://HOST[:PORT] or mqtts://HOST[:PORT]")
	}
	if port, err := strconv.ParseUint(cmp.Or(u.Port(), "1"), 10, 16); err != nil || port == 0 {
		return upstream{}, misuse("the port of --upstream must be from 1 to 65535")
	}
	if u.User != nil {
		return upstream{}, misuse("--upstream takes no user or password: each device sends its own")
	}
	if u.Scheme == "mqtt" {
		if cfg.upstreamFiles() {
			return upstream{}, misuse("--upstream-cafile and --upstream-cert need mqtts://, not mqtt://")
		}
		return upstream{addr: net.JoinHostPort(u.Hostname(), cmp.Or(u.Port(), "1883"))}, nil
	}

	conf := &tls.Config{ServerName: u.Hostname(), ClientSessionCache: tls.NewLRUClientSessionCache(1)}
	if cfg.UpstreamCAFile != "" {
		if conf.RootCAs, err = textfile.CertPool(cfg.UpstreamCAFile); err != nil {
			return upstream{}, fmt.Errorf("--upstream-cafile: %w", err)
		}
	}
	if cfg.UpstreamCertFile != "" {
		pair, err := textfile.KeyPair(cfg.UpstreamCertFile, cfg.UpstreamKeyFile)
		if err != nil {
			return upstream{}, fmt.Errorf("--upstream-cert and --upstream-key: %w", err)
		}
		conf.Certificates = []tls.Certificate{pair}
	}
	return upstream{addr: net.JoinHostPort(u.Hostname(), cmp.Or(u.Port(), "8883")), tls: conf}, nil
}

// embeddedUpstream returns where the embedded broker is asked to listen.
func embeddedUpstream(cfg *Config) (upstream, error) {
	addr, err := resolve("--mqtt-listen", cmp.Or(cfg.MQTTListen, DefaultMQTTListen))
	if err == nil && !addr.Addr().IsLoopback() {
		err = misuse("--mqtt-listen %q is not on loopback, and the embedded broker checks no passwords", cfg.MQTTListen)
	}
	return upstream{addr: addr.String()}, err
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

func (u upstream) dial(ctx context.Context) (relay.BrokerConn, error) {
	tcp, err := new(net.Dialer).DialContext(ctx, "tcp", u.addr)
	if err != nil {
		return nil, err
	}
	conn := ackPromptly(tcp.(*net.TCPConn))
	if u.tls == nil {
		return conn, nil
	}
	secure := tls.Client(conn, u.tls)
	if err := secure.HandshakeContext(ctx); err != nil {
		conn.Close()
		return nil, err
	}
	return secure, nil
}
