package session

import (
	"fmt"
	"testing"
	"time"

	"example.com/dormouse/internal/gateway"
	"example.com/dormouse/internal/lab/fakenet"
	"example.com/dormouse/internal/lab/testlink"
	"example.com/dormouse/persist"
)

var sixty = testlink.Shape{RTT: 60 * time.Millisecond}

const longKeepAlive = 600 * time.Second

// idle lets time pass, and returns the traffic.
func (f *field) idle(d time.Duration) testlink.Trace {
	f.Take()
	time.Sleep(d)
	return f.Take()
}

// expectReachable sends commands at odd moments, and fails unless each arrives promptly.
func (f *field) expectReachable(arrived <-chan time.Time) {
	f.t.Helper()
	for _, wait := range []int{3, 17, 29, 44, 71, 133, 290, 610} {
		time.Sleep(time.Duration(wait) * time.Second)
		sent := time.Now()
		if f.command(10); (<-arrived).Sub(sent) > 2*time.Second {
			f.t.Errorf("after %d s, a command took %v", wait, time.Since(sent))
		}
	}
}

func TestAQuietSubscriberWakesItsRadioLessAndLess(t *testing.T) {
	inField(t, sixty, gateway.Config{}, func(f *field) {
		f.cfg.KeepAlive = longKeepAlive
		s, arrived := f.listen()
		defer s.Close()
		f.idle(2 * time.Minute)
		for _, c := range []struct {
			span time.Duration
			most int
		}{{5 * time.Minute, 3}, {15 * time.Minute, 4}, {time.Hour, 7}} {
			if trace := f.idle(c.span); trace.WakeUps(5*time.Second) > c.most {
				f.t.Errorf("over %d wake-ups in %v:\n%v", c.most, c.span, trace)
			}
		}
		f.expectReachable(arrived)
		f.expect(1, 0)
	})
}

func TestAQuietSubscriberLearnsWhenTheNATForgets(t *testing.T) {
	for _, nat := range []fakenet.NAT{
		{Lifetime: 30 * time.Second}, {Lifetime: 30 * time.Second, KeepPort: true},
		{Lifetime: 20 * time.Second}, {Lifetime: 2 * time.Minute}, {Lifetime: 5 * time.Minute, KeepPort: true},
	} {
		t.Run(fmt.Sprint(nat), func(t *testing.T) {
			t.Parallel()
			inField(t, sixty, gateway.Config{}, func(f *field) {
				f.SetNAT(nat)
				f.cfg.KeepAlive = longKeepAlive
				for _, settling := range []time.Duration{6 * nat.Lifetime, 0} { // the next process remembers
					s, arrived := f.listen()
					f.idle(settling)
					f.expectReachable(arrived)
					if trace := f.idle(time.Hour); trace.WakeUps(5*time.Second) > 2+int(time.Hour/(nat.Lifetime*55/100)) {
						f.t.Errorf("%d wake-ups and %d bytes in an hour", trace.WakeUps(5*time.Second), trace.Bytes())
					}
					must(f.t, s.Close())
				}
				f.expect(2, 0)
			})
		})
	}
}

func TestANATThatBecomesForgetfulIsNoticed(t *testing.T) {
	inField(t, sixty, gateway.Config{}, func(f *field) {
		f.cfg.KeepAlive = longKeepAlive
		s, arrived := f.listen()
		defer s.Close()
		f.idle(time.Hour)
		f.SetNAT(fakenet.NAT{Lifetime: 30 * time.Second, KeepPort: true})
		f.idle(15 * time.Minute)
		f.expectReachable(arrived)
	})
}

func TestAQuietPublisherHasHeartbeatsOnlyIfTheyAreCheaper(t *testing.T) {
	for nat, most := range map[fakenet.NAT]int{{}: 250, {Lifetime: 30 * time.Second}: 600} {
		inField(t, testlink.LTE, gateway.Config{}, func(f *field) {
			f.SetNAT(nat)
			f.cfg.KeepAlive = longKeepAlive
			s := f.open()
			defer s.Close()
			const readings = 30
			for i := range 5 + readings {
				if i == 5 {
					f.Take()
				}
				must(f.t, s.Deliver(f.t.Context(), persist.Message{Topic: "bench/node1", Payload: make([]byte, 32), QoS: 1}))
				time.Sleep(time.Minute)
			}
			if trace := f.Take(); trace.Bytes()/readings > most || nat.Lifetime == 0 && trace.WakeUps(5*time.Second) != readings {
				f.t.Errorf("%+v: %d bytes a reading:\n%v", nat, trace.Bytes()/readings, trace)
			}
			f.expect(1, 5+readings)
		})
	}
}

func TestAVanishedDeviceIsFreedInTheTimeThatItAskedFor(t *testing.T) {
	for _, c := range []struct{ keepAlive, limit, freed time.Duration }{
		{0, 0, 31 * time.Second},
		{time.Minute, 0, 31 * time.Second},
		{longKeepAlive, 0, longKeepAlive + 31*time.Second},
		{longKeepAlive, 2 * time.Minute, 151 * time.Second},
		{longKeepAlive, time.Minute, 31 * time.Second},
	} {
		inField(t, sixty, gateway.Config{MaxKeepAlive: c.limit}, func(f *field) {
			f.cfg.KeepAlive, f.cfg.Will = c.keepAlive, &reading
			s := f.open()
			defer s.Close()
			must(f.t, s.Wake(f.t.Context()))
			time.Sleep(time.Hour)
			must(f.t, s.Deliver(f.t.Context(), reading))
			time.Sleep(100 * time.Millisecond)
			f.SetCut(true)
			time.Sleep(c.freed - 3*time.Second)
			f.expect(1, 1)
			time.Sleep(3 * time.Second)
			f.mu.Lock()
			defer f.mu.Unlock()
			if f.wills != 1 {
				f.t.Errorf("%+v: the device is still connected", c)
			}
		})
	}
}

func TestAGatewayWithAShortIdleTimeoutKeepsALiveDevice(t *testing.T) {
	inField(t, sixty, gateway.Config{IdleTimeout: 4 * time.Second}, func(f *field) {
		s, _ := f.listen()
		defer s.Close()
		time.Sleep(5 * time.Minute)
		f.expect(1, 0)
	})
}

func TestARadioThatIsSlowToWakeKeepsItsConnection(t *testing.T) {
	inField(t, testlink.Shape{RTT: time.Second, WakeUp: 7 * time.Second, DormantAfter: 5 * time.Second}, gateway.Config{}, func(f *field) {
		f.cfg.Will = &reading
		s, _ := f.listen()
		defer s.Close()
		time.Sleep(2 * time.Hour)
		f.expect(1, 0)
	})
}

func TestAnOutageIsNotTakenForANATForLong(t *testing.T) {
	for _, at := range []int{15, 20, 25, 70} {
		inField(t, sixty, gateway.Config{}, func(f *field) {
			f.cfg.KeepAlive = longKeepAlive
			s, _ := f.listen()
			defer s.Close()
			time.Sleep(time.Duration(at) * time.Second)
			f.SetCut(true)
			time.Sleep(20 * time.Second)
			f.SetCut(false)
			f.idle(90 * time.Minute)
			if n := f.idle(time.Hour).WakeUps(5 * time.Second); n > 8 {
				f.t.Errorf("an outage at %d s still costs %d wake-ups an hour", at, n)
			}
		})
	}
}
