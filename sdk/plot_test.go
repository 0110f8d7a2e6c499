package sdk_test

import (
	"context"
	"net"
	"net/netip"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"example.com/dormouse/internal/gateway"
	"example.com/dormouse/internal/gateway/relay"
	"example.com/dormouse/internal/lab/fakenet"
	"example.com/dormouse/internal/lab/modelbroker"
	"example.com/dormouse/internal/lab/testbed"
	"example.com/dormouse/internal/lab/testlink"
	"example.com/dormouse/internal/packet"
	"example.com/dormouse/sdk"
)

const day = 24 * time.Hour

// A plot is a device and a real gateway at the ends of LTE-M, in fake time, with a
// model broker. It starts at midnight, as does a billing month.
type plot struct {
	*fakenet.Network
	t     *testing.T
	cfg   sdk.Config
	stop  func() // the gateway
	bytes int    // that have crossed

	mu     sync.Mutex
	broker modelbroker.Broker
	got    []packet.Publish
}

func onPlot(t *testing.T, test func(*plot)) {
	pki, began := testbed.NewPKI(t), time.Now().Add(day).Truncate(day)
	cert := pki.Server()
	synctest.Test(t, func(t *testing.T) {
		time.Sleep(time.Until(began))
		f := &plot{Network: fakenet.New(t, testlink.LTEM), t: t}
		f.cfg = sdk.Config{
			Brokers: []string{"quic://" + fakenet.ServerAddr.String()}, CAFile: pki.CAFile, ClientID: "shed", MemoryOnly: true,
			ListenUDP: f.Listen, Budget: sdk.Budget{Day: began.UTC().Day()},
			Dial: func(ctx context.Context, _, _ string) (net.Conn, error) { return f.Dial(ctx, netip.AddrPort{}) },
		}
		f.broker.Window = 20
		f.broker.Access = func(*packet.Publish) modelbroker.Refusal { return modelbroker.Allowed }
		f.broker.Forward = func(p *packet.Publish) { f.got = append(f.got, *p.Clone()) }
		f.broker.Breach = func(what string) { t.Error(what) }
		g, err := gateway.Start(gateway.Config{
			StateDir: t.TempDir(), Upstream: "mqtt://broker", CertFile: cert.CertFile, KeyFile: cert.KeyFile,
			Network: &gateway.Network{UDP: f.Server, DialBroker: f.dialBroker, Upkeep: 10 * time.Minute},
		})
		must(t, err)
		f.stop = sync.OnceFunc(func() { g.Close() })
		defer f.stop()
		test(f)
	})
}

func (f *plot) dialBroker(context.Context) (relay.BrokerConn, error) {
	near, far := fakenet.NewPipe()
	answers := make(chan []byte, 4096)
	var conn *modelbroker.Conn
	conn = f.broker.Dial(func(_ int, p packet.Packet) {
		if p == nil {
			close(answers)
		} else {
			answers <- p.Append(nil, conn.Version)
		}
	})
	go func() {
		defer func() { _ = far.CloseWrite() }() // a pipe's cannot fail
		for b := range answers {
			_, _ = far.Write(b) // the reader below hears of a failure
		}
	}()
	go func() {
		defer f.locked(conn.Close)
		r := packet.NewReader(far, 0, 0)
		for p, err := r.Read(); err == nil; p, err = r.Read() {
			f.locked(func() { conn.Receive(0, p) })
		}
	}()
	return near, nil
}

func (f *plot) locked(do func()) {
	f.mu.Lock()
	defer f.mu.Unlock()
	do()
}

func (f *plot) open() device {
	f.t.Helper()
	d := open(f.t, f.cfg)
	d.ctx = f.t.Context()
	return d
}

// crossed returns the link's own count so far.
func (f *plot) crossed() int {
	f.bytes += f.Take().Bytes()
	return f.bytes
}

// received returns the payloads that the broker has had on a topic, without repeats.
func (f *plot) received(topic string) (payloads []string) {
	seen := map[string]bool{}
	f.locked(func() {
		for _, p := range f.got {
			if text := string(p.Payload); p.Topic == topic && !seen[text] {
				payloads, seen[text] = append(payloads, text), true
			}
		}
	})
	return payloads
}
