package sdk_test

import (
	"os"
	"testing"

	"example.com/dormouse/internal/lab/testbed"
	"example.com/dormouse/internal/packet"
	"example.com/dormouse/sdk"
)

// killed returns settings whose folder is what a kill would leave now. The
// client must be waiting for its peer.
func (d device) killed(cfg sdk.Config, s *testbed.Stream) sdk.Config {
	d.t.Helper()
	dir := d.t.TempDir()
	must(d.t, os.CopyFS(dir, os.DirFS(cfg.StateDir)))
	d.disconnect(s)
	cfg.StateDir = dir
	return cfg
}

// overTCP is scripted without tickets, whose files change at times of their own.
func overTCP(t *testing.T) (*testbed.Peer, sdk.Config) {
	peer, cfg := scripted(t, testbed.PeerConfig{PlainTCP: true})
	cfg.Brokers = []string{"mqtt://" + peer.Addr()}
	return peer, cfg
}

func TestSendingAtQoS2ResumesAtEachStep(t *testing.T) {
	t.Parallel()
	peer, cfg := overTCP(t)
	var d device
	resume := func() *testbed.Stream {
		d = open(t, cfg)
		woken := d.start(d.Wake)
		s, connect := peer.Accept().Greet(packet.Connack{SessionPresent: true})
		equal(t, "clean start", connect.CleanStart, false)
		must(t, woken())
		return s
	}
	cfg.CleanSession = true // it must yield
	d = open(t, cfg)
	d.publish(message("n", "once", 2))
	d.close()

	s := resume()
	first := expectPublish(t, s, "once")
	equal(t, "DUP", first.Dup, false)
	cfg = d.killed(cfg, s)

	s = resume()
	second := expectPublish(t, s, "once")
	equal(t, "DUP", second.Dup, true)
	equal(t, "packet id", second.ID, first.ID)
	s.Ack(second)
	s.ExpectAck(packet.TypePubrel, first.ID)
	cfg = d.killed(cfg, s)

	s = resume()
	s.ExpectAck(packet.TypePubrel, first.ID)
	s.Send(&packet.Ack{Kind: packet.TypePubcomp, ID: first.ID})
	must(t, d.Flush(d.ctx))
	equal(t, "queued", open(t, d.killed(cfg, s)).Status().Queued, 0)
}

func TestReceivingAtQoS2ResumesAtEachStep(t *testing.T) {
	t.Parallel()
	peer, cfg := overTCP(t)
	in := newInbox(t)
	process := func(present bool, script func(*testbed.Stream)) {
		d := open(t, cfg)
		must(t, d.Subscribe(d.ctx, sdk.Subscription{Filter: "do", QoS: 2}, in.handle))
		woken := d.start(d.Wake)
		s, _ := peer.Accept().Greet(packet.Connack{SessionPresent: present})
		s.Grant(testbed.Expect[*packet.Subscribe](s))
		testbed.Expect[*packet.Pingreq](s)
		must(t, woken())
		script(s)
		cfg = d.killed(cfg, s)
	}
	publish := func(payload string) func(*testbed.Stream) {
		return func(s *testbed.Stream) {
			s.Send(&packet.Publish{Topic: "do", Payload: []byte(payload), QoS: 2, ID: 7})
			s.ExpectAck(packet.TypePubrec, 7)
		}
	}
	release := func(s *testbed.Stream) {
		s.Send(&packet.Ack{Kind: packet.TypePubrel, ID: 7})
		s.ExpectAck(packet.TypePubcomp, 7)
	}
	process(false, publish("first"))
	process(true, publish("first")) // PUBREC was lost
	process(true, release)
	process(true, release) // PUBCOMP was lost
	process(true, publish("second"))
	process(false, publish("third")) // the broker lost the session, and the id with it
	for _, payload := range []string{"first", "second", "third"} {
		in.expect("do", payload)
	}
	equal(t, "copies", len(in.messages), 0)
}
