package sdk_test

import (
	"context"
	"errors"
	"os"
	"runtime/debug"
	"strconv"
	"sync/atomic"
	"testing"
	"time"

	"go.uber.org/goleak"

	"example.com/dormouse/internal/gateway"
	"example.com/dormouse/internal/lab/testbed"
	"example.com/dormouse/internal/packet"
	"example.com/dormouse/sdk"
)

func TestCommandsForASleepingNodeArriveBeforeItSleepsAgain(t *testing.T) {
	everywhere(t, func(t *testing.T, s site) {
		observer, cfg := testbed.Observe(t, s.plain), s.config(t)
		if s.version == 0 {
			cfg.Linger = time.Second // only time says that NATS has sent all, and this machine may be busy
		}
		for qos := uint8(1); qos <= 2; qos++ {
			d := open(t, cfg)
			in := d.subscribe("do", qos)
			d.wake()
			d.sleep()
			for _, n := range []int{3, 100} {
				for i := range n {
					observer.Send(testbed.Message{Topic: "do", Payload: strconv.Itoa(i), QoS: qos})
				}
				if n == 100 {
					d.close()
					d = open(t, cfg)
					in = d.subscribe("do", qos)
				}
				d.wake()
				d.sleep()
				equal(t, "commands handled", len(in.messages), n)
				for i := range n {
					in.expect("do", strconv.Itoa(i))
				}
			}
			d.close()
		}
	})
}

func TestSleepFiresNoWillWhicheverDatagramIsLost(t *testing.T) {
	t.Parallel()
	s, relay := gatewaySite(testbed.Gateway(t, gateway.Config{})).relayed(t)
	observer, cfg := testbed.Observe(t, s.plain, "gone"), s.config(t)
	cfg.Will = new(message("gone", "lost", 1))
	d := open(t, cfg)
	for lost := range int32(6) {
		d.deliver(message("n", "x", 1))
		var n atomic.Int32
		relay.SetDrop(func(testbed.Datagram) bool { return n.Add(1) == lost+1 })
		d.sleep()
		relay.SetDrop(nil)
		equal(t, "connections", d.Status().Connections, uint64(lost+1))
	}
	d.wake() // the broker would end a connection that it still held, and fire its will
	observer.ExpectNothing("gone")
}

func TestAClientAsleepWritesNothing(t *testing.T) {
	t.Parallel()
	cfg := gatewaySite(testbed.Gateway(t, gateway.Config{})).config(t)
	files := func() (list string) {
		entries, err := os.ReadDir(cfg.StateDir)
		must(t, err)
		for _, e := range entries {
			info, err := e.Info()
			must(t, err)
			list += e.Name() + " " + strconv.FormatInt(info.Size(), 10) + " " + info.ModTime().String() + "\n"
		}
		return list
	}
	d := open(t, cfg)
	d.deliver(message("n", "x", 1))
	d.sleep()
	before := files()
	d.sleep()
	equal(t, "state", d.Status().State, sdk.Asleep)
	equal(t, "files", files(), before)
}

// It is not parallel, since it counts what the whole process holds.
func TestAThousandWakesLeakNothing(t *testing.T) {
	cfg := gatewaySite(testbed.Gateway(t, gateway.Config{})).config(t)
	cfg.StateDir, cfg.MemoryOnly, cfg.CleanSession = "", true, true
	defer debug.SetGCPercent(debug.SetGCPercent(400)) // a finalizer would hide a leak, so collect seldom
	descriptors := func() int {
		entries, err := os.ReadDir("/dev/fd")
		must(t, err)
		return len(entries)
	}
	d := open(t, cfg)
	cycle := func() {
		d.ctx = testbed.Context(t)
		d.deliver(message("n", "x", 0))
		d.sleep()
	}
	cycle()
	running, held := goleak.IgnoreCurrent(), descriptors()
	for range 1000 {
		cycle()
	}
	goleak.VerifyNone(t, running)
	if n := descriptors(); n > held {
		t.Errorf("%d descriptors, up from %d", n, held)
	}
}

func TestARefusalReachesEveryCaller(t *testing.T) {
	t.Parallel()
	peer, cfg := scripted(t, testbed.PeerConfig{})
	d := open(t, cfg)
	deliver := func(ctx context.Context) error { return d.Deliver(ctx, message("n", "x", 1)) }
	for _, call := range []func(context.Context) error{d.Wake, deliver, d.Flush, d.Run} {
		result := d.start(call)
		peer.Accept().Greet(packet.Connack{Reason: packet.BadCredentials})
		failsFor(t, result(), sdk.ErrDenied, packet.BadCredentials)
	}
	left, err := d.Sleep(d.ctx)
	failsFor(t, err, sdk.ErrDenied, packet.BadCredentials)
	equal(t, "left", left, 1)
	equal(t, "pending", errors.Is(err, sdk.ErrPending), true)
}

func TestAnAlwaysOnClientMovesToTheNextBrokerWithItsSubscriptions(t *testing.T) {
	t.Parallel()
	first := testbed.Gateway(t, gateway.Config{})
	second := testbed.Gateway(t, gateway.Config{})
	cfg := gatewaySite(first).config(t)
	cfg.Brokers = []string{"mqtt://" + first.BrokerAddr(), "quic://" + second.Addr()}
	cfg.CAFile = second.CAFile()
	testbed.Observe(t, second.BrokerAddr()).Send(testbed.Message{Topic: "do", Payload: "second", QoS: 1, Retain: true})
	d := open(t, cfg)
	in := d.subscribe("do", 1)
	d.wake()
	first.Stop()
	in.expect("do", "second")
}

func TestSubscriptionsOutliveTheProcessWhateverTheBrokerRemembers(t *testing.T) {
	t.Parallel()
	for _, version := range []sdk.Version{sdk.MQTT5, sdk.MQTT311} {
		peer, cfg := scripted(t, testbed.PeerConfig{})
		cfg.Version = version
		d := open(t, cfg)
		d.subscribe("do/+", 1)
		d.close()
		for _, present := range []bool{false, true, false} {
			d = open(t, cfg)
			woken := d.start(d.Wake)
			s, _ := peer.Accept().Greet(packet.Connack{SessionPresent: present})
			if version == sdk.MQTT5 || !present {
				sub := testbed.Expect[*packet.Subscribe](s)
				equal(t, "filter", sub.Filters[0].Filter, "do/+")
				s.Grant(sub)
			}
			must(t, woken())
			d.disconnect(s)
		}
	}
}

func TestPingsPassAndTheBacklogFallsOverASlowLink(t *testing.T) {
	t.Parallel()
	const backlog = 10_000
	peer := testbed.NewPeer(t, testbed.PeerConfig{})
	slow, relay := peerSite(peer).relayed(t)
	relay.SetDelay(10 * time.Millisecond)
	cfg := slow.config(t)
	cfg.KeepAlive = time.Second
	d := open(t, cfg)
	batch := make([]sdk.Message, backlog)
	for i := range batch {
		batch[i] = message("n", strconv.Itoa(i), 1)
	}
	d.publish(batch...)
	s, _ := d.greet(peer, packet.Properties{ReceiveMaximum: 128}) // 79 round trips: over a keep-alive
	pings, total, queued := 0, backlog, int64(backlog)
	for got := 0; got < total; {
		p, ok := s.Next().(*packet.Publish)
		if !ok {
			pings++
			s.Send(&packet.Pingresp{})
			continue
		}
		equal(t, "payload", string(p.Payload), strconv.Itoa(got))
		s.Ack(p)
		if got++; got%1000 == 0 && got < backlog {
			d.publish(message("n", strconv.Itoa(total), 1))
			now := d.Status().Queued
			equal(t, "the backlog fell", now < queued, true)
			total, queued = total+1, now
		}
	}
	equal(t, "pings passed", pings > 0, true)
	must(t, d.Flush(d.ctx))
	equal(t, "connections", d.Status().Connections, 1)
	s.Close()
}
