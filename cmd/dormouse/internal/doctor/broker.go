package doctor

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"net"
	"net/netip"
	"net/url"
	"strconv"
	"sync"
	"syscall"
	"time"

	"example.com/dormouse/internal/packet"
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
	checkEarly       check = "0-RTT"

	maxAddresses = 8
	minTimeout   = 3 * time.Second
)

// A broker is one broker URL under examination.
type broker struct {
	Options
	cfg       sdk.Config
	tls       *tls.Config
	transport sdk.Transport
	host      string
	port      uint16
}

func newBroker(raw string, cfg sdk.Config, secure *tls.Config, o Options) *broker {
	u, _ := url.Parse(raw) // it has been checked, the port too
	b := &broker{Options: o, cfg: cfg, tls: secure.Clone(), transport: sdk.QUIC, host: u.Hostname()}
	usual := packet.DefaultPort
	switch u.Scheme {
	case "mqtts":
		b.transport, usual = sdk.TLS, "8883"
	case "mqtt":
		b.transport, usual = sdk.TCP, "1883"
	}
	port, _ := strconv.ParseUint(cmp.Or(u.Port(), usual), 10, 16)
	b.port, b.tls.ServerName = uint16(port), b.host
	return b
}

func (b *broker) examine(ctx context.Context) []Finding {
	addrs, name := b.lookUp(ctx)
	var udp, tcp contact
	var wg sync.WaitGroup
	over := b.transport
	udpCtx, giveUp := context.WithCancel(ctx)
	defer giveUp()
	if over == sdk.QUIC {
		wg.Go(func() { udp = b.reach(udpCtx, sdk.QUIC, addrs) })
		over = sdk.TLS // its fallback
	}
	// A closed UDP port is silent, but even a refusal over TCP shows the link's speed.
	if tcp = b.reach(ctx, over, addrs); tcp.answered() || errors.Is(tcp.err, syscall.ECONNREFUSED) || isHangUp(tcp.err) {
		defer time.AfterFunc(b.timeoutAfter(tcp), giveUp).Stop()
	}
	wg.Wait()

	best := udp
	if !udp.answered() {
		best = tcp
	}
	if best.answered() && best.over != sdk.TCP { // a proxy on the way may accept TCP at once
		b.Timeout = b.timeoutAfter(best)
	}
	credentials, login := b.tryCredentials(ctx, best)
	return []Finding{
		name, b.judgeUDP(udp, tcp), b.judgeTCP(tcp, udp), b.judgeCertificate(best), judgeClock(best, time.Now()),
		credentials, b.tryEarlyData(ctx, udp, login),
	}
}

// timeoutAfter returns the wait that suits a link on which c was answered.
func (b *broker) timeoutAfter(c contact) time.Duration {
	if !b.Adapt {
		return b.Timeout
	}
	return min(b.Timeout, max(minTimeout, 8*c.took))
}

func (b *broker) lookUp(ctx context.Context) ([]netip.AddrPort, Finding) {
	if ip, err := netip.ParseAddr(b.host); err == nil {
		return []netip.AddrPort{netip.AddrPortFrom(ip.Unmap(), b.port)}, checkName.found(OK, "%v is an address already", ip)
	}
	ctx, cancel := context.WithTimeout(ctx, b.Timeout)
	defer cancel()
	ips, err := net.DefaultResolver.LookupNetIP(ctx, "ip", b.host)
	if e, ok := errors.AsType[*net.DNSError](err); ok && e.IsNotFound {
		return nil, checkName.found(Failed, "no host is named %q: check the spelling, or give its address", b.host)
	} else if err != nil {
		return nil, checkName.found(Failed, "%v: check the device's network, and the DNS servers in /etc/resolv.conf", err)
	}
	ips = ips[:min(len(ips), maxAddresses)]
	addrs := make([]netip.AddrPort, len(ips))
	for i := range ips {
		ips[i] = ips[i].Unmap()
		addrs[i] = netip.AddrPortFrom(ips[i], b.port)
	}
	return addrs, checkName.found(OK, "%s is %v", b.host, ips)
}

func (b *broker) judgeUDP(udp, tcp contact) Finding {
	switch {
	case b.transport != sdk.QUIC:
		return checkUDP.found(NotRun, "only quic:// uses it")
	case !udp.addr.IsValid():
		return checkUDP.found(NotRun, "needs an address")
	case udp.answered():
		return checkUDP.found(OK, "%v answers QUIC in %v", udp.addr, udp.took)
	case isAlert(udp.err):
		return checkUDP.found(Failed, "%v answers QUIC, but will not carry MQTT (%v): check the port", udp.addr, udp.err)
	case tcp.answered():
		return checkUDP.found(Failed, "%s, so the device falls back to TLS: let UDP port %d through the firewalls, or use mqtts:// if the server has no QUIC",
			udp.trouble(), b.port)
	}
	return checkUDP.found(Failed, "%s: check that the gateway runs and listens beyond loopback, and that firewalls pass UDP port %d", udp.trouble(), b.port)
}

func (b *broker) judgeTCP(tcp, udp contact) Finding {
	c := map[sdk.Transport]check{sdk.QUIC: checkFallback, sdk.TLS: checkTLS, sdk.TCP: checkTCP}[b.transport]
	_, notTLS := errors.AsType[tls.RecordHeaderError](tcp.err)
	switch {
	case !tcp.addr.IsValid():
		return c.found(NotRun, "needs an address")
	case tcp.verified == nil && udp.verified != nil && tcp.shown != nil:
		return c.found(Warning, "%v shows another certificate than over UDP (%v): pass TCP port %d to the gateway too", tcp.addr, tcp.err, b.port)
	case tcp.answered():
		return c.found(OK, "%v answers in %v", tcp.addr, tcp.took)
	case udp.answered():
		return c.found(Warning, "%s, so a network that blocks UDP would cut the device off: open TCP port %d too", tcp.trouble(), b.port)
	case notTLS || isHangUp(tcp.err):
		return c.found(Failed, "%v does not speak TLS: check the port; a plain broker needs mqtt://", tcp.addr)
	}
	return c.found(Failed, "%s: check that the server runs, and that firewalls pass TCP port %d", tcp.trouble(), b.port)
}

// trouble says why a contact went unanswered.
func (c contact) trouble() string {
	switch {
	case isTimeout(c.err), errors.Is(c.err, context.Canceled):
		return "no answer from " + c.addr.String()
	case errors.Is(c.err, syscall.ECONNREFUSED):
		return "nothing listens at " + c.addr.String()
	}
	return c.addr.String() + ": " + c.err.Error()
}
