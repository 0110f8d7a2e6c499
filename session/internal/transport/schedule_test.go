package transport

import (
	"context"
	"math"
	"net/netip"
	"testing"
	"testing/synctest"
	"time"

	"example.com/dormouse/session/internal/failure"
)

// hinted is a Store with the same hints for every broker.
type hinted struct {
	Store
	hints Hints
}

func (h hinted) Hints(string) Hints { return h.hints }

func TestTLSFollowsSilenceAfterASecondAndARefusalAtOnce(t *testing.T) {
	for _, fault := range []string{"silence", "silence, from DNS too", "a refusal", "a restart"} {
		refused := fault == "a refusal"
		synctest.Test(t, func(t *testing.T) {
			e, addr := endpoint{QUIC, "gateway.example", 1}, netip.MustParseAddrPort("127.0.0.1:1")
			d := &dialer{cfg: &Config{Store: hinted{hints: Hints{Connections: 1, Address: addr}}}, restarted: fault == "a restart"}
			d.cfg.System.Lookup = func(ctx context.Context, _, _ string) ([]netip.Addr, error) {
				if fault == "silence, from DNS too" {
					<-ctx.Done()
				}
				return []netip.Addr{addr.Addr()}, ctx.Err()
			}
			c, began, last := &race{failed: make(chan struct{}, 1)}, time.Now(), candidate{}
			ctx, won := context.WithCancel(t.Context())
			defer won()
			for last = range d.candidates(ctx, e, c) {
				if c.running.Add(1); last.over == TLS {
					won()
				} else if refused {
					c.finish(nil, failure.ErrHungUp)
				}
			}
			want := map[bool]time.Duration{false: fallbackAfter + headStart}[refused]
			if d.restarted {
				want = restartPatience + headStart
			}
			if took := time.Since(began); last.over != TLS || last.addr != addr || last.early || took != want {
				t.Errorf("%s: got %+v after %v, want TLS after %v", fault, last, took, want)
			}
		})
	}
}

func TestTheIdleTimeoutExceedsTheKeepAlive(t *testing.T) {
	for _, keepAlive := range []time.Duration{0, time.Minute, math.MaxUint16 * time.Second} {
		if idle := (&dialer{cfg: &Config{KeepAlive: keepAlive}}).quicConfig().MaxIdleTimeout; idle <= keepAlive*3/2 {
			t.Errorf("the idle timeout is %v for a keep-alive of %v", idle, keepAlive)
		}
	}
}
