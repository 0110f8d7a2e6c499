// Package gateway ends MQTT over QUIC, and over TLS on the same port number, and
// relays it to a broker: an existing one, or an embedded NATS.
//
// This package owns the sockets and decides who gets in. The MQTT is in relay,
// the defence against replays in tickets, the CA in authority, and what is known
// of devices' certificates in devices.
package gateway

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"example.com/dormouse/internal/gateway/budget"
	"example.com/dormouse/internal/gateway/devices"
	"example.com/dormouse/internal/gateway/relay"
	"example.com/dormouse/internal/gateway/tickets"
	"example.com/dormouse/internal/packet"
	"example.com/dormouse/internal/statefile"
)

// handshakeTimeout is how long a peer may be silent before its handshake has
// finished, and half of what the whole may take. The slowest links need it.
const handshakeTimeout = 30 * time.Second

// Gateway is a running gateway.
type Gateway struct {
	cfg       Config
	addr      netip.AddrPort
	caFile    string
	broker    *upstream
	relay     relay.Relay
	budget    *budget.Budget
	load      *load
	exchanges *exchanges
	udp       *udpSocket
	tickets   *tickets.Issuer

	metricsAddr string
	gate        *devices.Gate                   // nil without AuthCert
	certificate atomic.Pointer[tls.Certificate] // the last good --cert and --key, if given
	followed    []*reloadable
	stats       stats

	served                        connectionSet
	quicHandshakes, tlsHandshakes handshakes

	stop    context.CancelFunc
	wg      sync.WaitGroup
	closers []func() error // run in reverse, once wg is done
	close   func() error
}

// Start returns once the gateway is accepting devices.
func Start(cfg Config) (*Gateway, error) {
	cfg.setDefaults()
	ctx, stop := context.WithCancel(context.Background())
	g := &Gateway{cfg: cfg, stop: stop, load: newLoad(), exchanges: newExchanges(), served: connectionSet{all: make(map[*connection]struct{})}}
	g.budget = budget.New(cfg.MaxMemory, cfg.MaxPacket)
	g.stats = g.newStats()
	g.close = sync.OnceValue(g.shutDown)
	if err := g.start(ctx); err != nil {
		return nil, errors.Join(err, g.Close())
	}
	return g, nil
}

func (g *Gateway) start(ctx context.Context) error {
	listen, err := resolve("--listen", g.cfg.Listen)
	if err != nil {
		return err
	}
	if err := g.cfg.check(listen); err != nil {
		return err
	}
	if g.broker, err = g.newUpstream(); err != nil {
		return err
	}

	if err := os.MkdirAll(g.cfg.StateDir, 0o700); err != nil {
		return fmt.Errorf("--state: %w", err)
	}
	lock, err := statefile.Lock(g.cfg.StateDir)
	if err != nil {
		return err
	}
	g.closers = append(g.closers, lock.Close)
	tlsConf, err := g.serverTLS(listen.Addr())
	if err != nil {
		return err
	}
	if err := g.openTickets(); err != nil {
		return err
	}
	if err := g.joinCluster(); err != nil {
		return err
	}

	g.relay.MaxPacket = g.cfg.MaxPacket
	g.relay.OwnTopics, g.relay.BackEnds, g.relay.CommonTopics = g.cfg.OwnTopics, g.cfg.BackEnds, g.cfg.CommonTopics
	g.wg.Go(func() { g.maintain(ctx) })
	if n := g.cfg.Network; n != nil {
		g.relay.Dial = n.DialBroker
		return g.listenQUIC(ctx, n.UDP, tlsConf)
	}
	return g.listen(ctx, listen, tlsConf)
}

func (g *Gateway) listen(ctx context.Context, listen netip.AddrPort, tlsConf *tls.Config) error {
	udp, tcp, err := bind(listen)
	if err != nil {
		return fmt.Errorf("%w; choose another --listen", err)
	}
	g.closers = append(g.closers, udp.Close)
	g.wg.Go(func() {
		<-ctx.Done()
		tcp.Close()
	})
	g.addr = netip.AddrPortFrom(listen.Addr(), tcp.Addr().(*net.TCPAddr).AddrPort().Port())

	if g.cfg.Upstream == "" {
		if err := g.embed(); err != nil {
			return err
		}
	}
	if g.cfg.MetricsListen != "" {
		if err := g.listenHTTP(ctx); err != nil {
			return err
		}
	}
	g.relay.Dial = g.load.counting(g.broker.dial)
	g.listenTCP(ctx, tcp, tlsConf)
	return g.listenQUIC(ctx, newBatchConn(udp), tlsConf)
}

// protocols returns the plain ones, after the packed one if that is allowed.
func (g *Gateway) protocols(plain ...string) []string {
	if g.cfg.NoCompression {
		return plain
	}
	return append([]string{packet.ALPNPacked}, plain...)
}

func (g *Gateway) openTickets() (err error) {
	g.tickets, err = tickets.Open(filepath.Join(g.cfg.StateDir, "keys.json"), g.cfg.Now, g.cfg.Logger)
	if err != nil || g.cfg.KeysFile == "" {
		return err
	}
	if err := g.tickets.Share(g.cfg.KeysFile); err != nil {
		return fmt.Errorf("--ticket-keys %w", err)
	}
	return nil
}

// bind takes the same port number for UDP and TCP.
func bind(addr netip.AddrPort) (*net.UDPConn, *net.TCPListener, error) {
	const attempts = 20 // at finding a port that is free for both
	for attempt := 1; ; attempt++ {
		udp, err := net.ListenUDP("udp", net.UDPAddrFromAddrPort(addr))
		if err != nil {
			return nil, nil, err
		}
		chosen := netip.AddrPortFrom(addr.Addr(), udp.LocalAddr().(*net.UDPAddr).AddrPort().Port())
		tcp, err := net.ListenTCP("tcp", net.TCPAddrFromAddrPort(chosen))
		if err == nil {
			return udp, tcp, nil
		}
		udp.Close()
		if addr.Port() != 0 || attempt == attempts || !errors.Is(err, syscall.EADDRINUSE) {
			return nil, nil, err
		}
	}
}

// Addr returns the address on which the gateway listens, for UDP and TCP.
func (g *Gateway) Addr() string { return g.addr.String() }

// URL returns a broker URL for devices, with a host that the gateway's own
// certificate names.
func (g *Gateway) URL() string {
	hosts := slices.Concat(g.cfg.Hosts, reachable(g.addr.Addr()), []string{"localhost"})
	return "quic://" + net.JoinHostPort(hosts[0], strconv.Itoa(int(g.addr.Port())))
}

// CAFile returns the path of the gateway's CA certificate.
func (g *Gateway) CAFile() string { return g.caFile }

// BrokerAddr returns the HOST:PORT of the broker, embedded or not.
func (g *Gateway) BrokerAddr() string { return g.broker.addr }

// MetricsAddr returns the HOST:PORT of /metrics and /healthz, if there is one.
func (g *Gateway) MetricsAddr() string { return g.metricsAddr }

// MaxMemory returns the bytes that the process is to stay within.
func (g *Gateway) MaxMemory() int64 { return g.cfg.MaxMemory }

// Reload reads the certificate and the revocations now, changed or not. What
// cannot be read is logged, and stays as it was.
func (g *Gateway) Reload() { g.reload(true) }

// Close waits a few seconds for acknowledgements that are due, and ends every
// connection without firing its will. It returns when the gateway's goroutines
// have ended and its ports and state folder are free.
func (g *Gateway) Close() error { return g.close() }

func (g *Gateway) shutDown() error {
	g.stop()
	g.wg.Wait()
	var err error
	for _, closer := range slices.Backward(g.closers) {
		err = errors.Join(err, closer())
	}
	return err
}
