package transport

import (
	"context"
	"math"
	"net/netip"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"example.com/dormouse/internal/reach"
	"example.com/dormouse/persist"
	"example.com/dormouse/session/internal/failure"
	"example.com/dormouse/session/internal/route"
	"example.com/dormouse/session/internal/settings"
)

// planned returns the dialer and the race of a client's next dial.
func planned(t *testing.T, host string, known persist.Broker) (*dialer, *race) {
	cfg := &settings.Client{Brokers: []reach.Broker{{Kind: QUIC, Host: host, Port: 1}}}
	plan := route.New(cfg, persist.SessionState{}, func(string) persist.Broker { return known }, nil).Plan(time.Now())
	d := &dialer{cfg: &Config{Client: cfg}, Plan: plan, heard: new(atomic.Bool)}
	return d, d.newRace(t.Context(), plan.Routes[0])
}

func TestTheFallbackFollowsSilenceInThePathsTimeAndARefusalAtOnce(t *testing.T) {
	for fault, want := range map[string]time.Duration{
		"silence": time.Second, "silence, from DNS too": time.Second, "silence on a slow path": 5 * time.Second,
		"a refusal": 0, "a restart": 20 * time.Second,
	} {
		synctest.Test(t, func(t *testing.T) {
			addr := netip.MustParseAddrPort("127.0.0.1:1")
			hints := persist.Broker{Flight: 1, Address: addr}
			if fault == "silence on a slow path" {
				hints.Path.Slowest = 2 * time.Second
			}
			d, r := planned(t, "gateway.example", hints)
			if fault == "a restart" {
				d.Restart = want
				r.timer.Reset(time.Minute)
			}
			d.cfg.System.Lookup = func(ctx context.Context, _, _ string) ([]netip.Addr, error) {
				if fault == "silence, from DNS too" {
					<-ctx.Done()
				}
				return []netip.Addr{addr.Addr()}, ctx.Err()
			}
			began, last := time.Now(), candidate{}
			defer r.end()
			for last = range d.candidates(r) {
				if r.start(last); last.over == TLS {
					r.end()
				} else if fault == "a refusal" {
					r.finish(last, nil, failure.ErrHungUp)
				}
			}
			if took := time.Since(began); last.over != TLS || last.addr != addr || last.early || took != want {
				t.Errorf("%s: got %+v after %v, want TLS after %v", fault, last, took, want)
			}
		})
	}
}

func TestTheIdleTimeoutExceedsTheKeepAlive(t *testing.T) {
	for _, keepAlive := range []time.Duration{0, time.Minute, math.MaxUint16 * time.Second} {
		if idle := (&dialer{Plan: new(route.Plan), cfg: &Config{Client: &settings.Client{KeepAlive: keepAlive}}}).quicConfig(new(tally)).MaxIdleTimeout; idle <= keepAlive*3/2 {
			t.Errorf("the idle timeout is %v for a keep-alive of %v", idle, keepAlive)
		}
	}
}

func TestNoFallbackAddsToTheLoadOfABusyServer(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		d, r := planned(t, "127.0.0.1", persist.Broker{})
		defer r.end()
		defer time.AfterFunc(5*time.Second, r.end).Stop()
		for p := range d.candidates(r) {
			if r.start(p); p.over != QUIC {
				t.Errorf("tried %s", p.over)
			}
			r.onQUIC(maxCrowded + crowdedResend)
		}
	})
}
