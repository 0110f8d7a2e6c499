package doctor

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"net/netip"
	"sync"
	"time"

	"example.com/dormouse/internal/reach"
	"example.com/dormouse/sdk"
)

const (
	checkName        check = "name lookup"
	checkUDP         check = "UDP"
	checkTLS         check = "TLS"
	checkFallback    check = "TLS fallback"
	checkTCP         check = "TCP"
	checkCertificate check = "certificate"
	checkClock       check = "clock"
	checkCredentials check = "credentials"
	checkWebSocket   check = "WebSocket"
	checkPublish     check = "publish"
	checkSubscribe   check = "subscribe"
	checkEarly       check = "0-RTT"

	minTimeout = 3 * time.Second
)

// A broker is one broker URL under examination.
type broker struct {
	Options
	cfg     sdk.Config
	tls     *tls.Config
	url     reach.Broker
	network reach.Network
}

func newBroker(raw string, cfg sdk.Config, secure *tls.Config, o Options) *broker {
	b := &broker{Options: o, cfg: cfg, tls: secure}
	b.cfg.Brokers = []string{raw}
	b.url, _ = reach.Parse(raw) // it has been checked
	b.network = reach.Network{Bind: cfg.Bind, Proxy: cfg.Proxy, WebSocket: cfg.WebSocket}
	return b
}

// stream returns the kind of connection that is not QUIC: the broker's own, or its fallback.
func (b *broker) stream() reach.Kind {
	if b.url.Kind == reach.QUIC {
		return reach.TLS
	}
	return b.url.Kind
}

// indirect reports whether that kind goes through a proxy or a Unix socket.
func (b *broker) indirect(k reach.Kind) bool { return b.network.ByName(b.url.Over(k)) != nil }

// triesQUIC reports whether the device would.
func (b *broker) triesQUIC() bool { return b.url.Kind == reach.QUIC && !b.indirect(reach.QUIC) }

func (b *broker) examine(ctx context.Context) []Finding {
	addrs, name := b.lookUp(ctx)
	var udp, tcp contact
	var wg sync.WaitGroup
	udpCtx, giveUp := context.WithCancel(ctx)
	defer giveUp()
	if b.triesQUIC() {
		wg.Go(func() { udp = b.contact(udpCtx, reach.QUIC, addrs) })
	}
	// A closed UDP port is silent, but even a refusal over TCP shows the link's speed.
	if tcp = b.contact(ctx, b.stream(), addrs); tcp.answered() || tcp.fault == reach.Closed || tcp.fault == reach.NotTLS {
		defer time.AfterFunc(b.timeoutAfter(tcp), giveUp).Stop()
	}
	wg.Wait()

	best := udp
	if !udp.answered() {
		best = tcp
	}
	if best.answered() && best.Over.Encrypted() { // a proxy on the way may accept TCP at once
		b.Timeout = b.timeoutAfter(best)
	}
	findings := []Finding{name, b.judgeUDP(udp, tcp), b.judgeTCP(tcp, udp), b.judgeCertificate(best), judgeClock(best, time.Now())}
	if b.url.Kind.WebSocket() {
		upgrade := b.tryWebSocket(ctx, best)
		if findings = append(findings, upgrade); upgrade.Verdict == Failed {
			best = contact{}
		}
	}
	credentials, login := b.tryCredentials(ctx, best)
	findings = append(findings, credentials, b.tryEarlyData(ctx, udp, login))
	return append(findings, b.tryMessages(ctx, login)...)
}

func (b *broker) tryWebSocket(ctx context.Context, c contact) Finding {
	if !c.trusted() {
		return checkWebSocket.found(NotRun, "needs a server that answers and can be trusted")
	}
	ctx, cancel := context.WithTimeout(ctx, b.Timeout)
	defer cancel()
	conn, err := c.dial(ctx, b.network, b.tls)
	if reach.IsSilence(err) {
		return checkWebSocket.found(Failed, "no answer in %v: check that this port is for WebSockets", b.Timeout)
	} else if reach.IsAlert(err) {
		return checkWebSocket.found(Failed, "%s", b.explainAlert(c, err))
	} else if err != nil {
		return checkWebSocket.found(Failed, "%v", err)
	}
	conn.Close()
	return checkWebSocket.found(OK, "open at %s", b.url.Path)
}

// timeoutAfter returns the wait that suits a link on which c was answered.
func (b *broker) timeoutAfter(c contact) time.Duration {
	if !b.Adapt {
		return b.Timeout
	}
	return min(b.Timeout, max(minTimeout, 8*c.took))
}

func (b *broker) lookUp(ctx context.Context) ([]netip.AddrPort, Finding) {
	if b.url.Kind == reach.Unix {
		return nil, checkName.found(NotRun, "a Unix socket has none")
	} else if b.indirect(b.url.Kind) {
		return nil, checkName.found(NotRun, "the proxy does that")
	}
	if addr, ok := b.url.Address(); ok {
		return []netip.AddrPort{addr}, checkName.found(OK, "%v is an address already", addr.Addr())
	}
	ctx, cancel := context.WithTimeout(ctx, b.Timeout)
	defer cancel()
	addrs, err := b.url.Resolve(ctx, b.network.Lookup, false)
	if err != nil {
		return nil, checkName.found(Failed, "%v", err)
	}
	var ips []netip.Addr
	for _, addr := range addrs {
		ips = append(ips, addr.Addr())
	}
	return addrs, checkName.found(OK, "%s is %v", b.url.Host, ips)
}

func (b *broker) judgeUDP(udp, tcp contact) Finding {
	switch {
	case b.url.Kind != reach.QUIC:
		return checkUDP.found(NotRun, "only quic:// uses it")
	case !b.triesQUIC():
		return checkUDP.found(NotRun, "a proxy carries none, so the device uses TLS")
	case !udp.tried():
		return checkUDP.found(NotRun, "needs an address")
	case udp.answered():
		return checkUDP.found(OK, "%v answers QUIC in %v", udp.Addr, udp.took)
	case tcp.answered():
		return checkUDP.found(Failed, "%s; the device falls back to TLS, and mqtts:// suits a server with no QUIC", udp.why)
	case errors.Is(udp.err, context.Canceled):
		return checkUDP.found(Failed, "%s; given up early, since TCP shows that the link is fast", udp.why)
	}
	return checkUDP.found(Failed, "%s", udp.why)
}

func (b *broker) judgeTCP(tcp, udp contact) Finding {
	c := cmp.Or(map[reach.Kind]check{reach.QUIC: checkFallback, reach.TLS: checkTLS, reach.WSS: checkTLS, reach.Unix: "socket"}[b.url.Kind], checkTCP)
	where, proxied := tcp.Where(), !tcp.Addr.IsValid() && tcp.Over != reach.Unix
	if proxied {
		where += " by way of the proxy"
	}
	switch {
	case !tcp.tried():
		return c.found(NotRun, "needs an address")
	case tcp.verified == nil && udp.verified != nil && tcp.shown != nil:
		return c.found(Warning, "%s shows another certificate than over UDP (%v): pass TCP port %d to the gateway too", where, tcp.err, b.url.Port)
	case tcp.answered():
		return c.found(OK, "%s answers in %v", where, tcp.took)
	case udp.answered():
		return c.found(Warning, "%s; a network that blocks UDP would cut the device off, so open TCP port %d to the gateway too", tcp.why, b.url.Port)
	case proxied && tcp.fault == reach.Closed:
		return c.found(Failed, "%v", tcp.err)
	case tcp.fault == reach.Silent, tcp.fault == reach.Closed && tcp.Over != reach.Unix:
		return c.found(Failed, "%s: check that the server runs, and that firewalls pass TCP port %d", tcp.why, b.url.Port)
	}
	return c.found(Failed, "%s", tcp.why)
}
