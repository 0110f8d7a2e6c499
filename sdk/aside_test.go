package sdk_test

import (
	"strconv"
	"strings"
	"testing"

	"example.com/dormouse/internal/gateway"
	"example.com/dormouse/internal/lab/testbed"
	"example.com/dormouse/internal/packet"
	"example.com/dormouse/sdk"
)

// expectAside fails unless exactly these payloads are set aside, each for reason.
func (d device) expectAside(reason string, payloads ...string) []sdk.Rejected {
	d.t.Helper()
	list, err := d.Rejected()
	must(d.t, err)
	equal(d.t, "set aside", len(list), len(payloads))
	for i, r := range list {
		if string(r.Payload) != payloads[i] || !strings.Contains(r.Reason, reason) {
			d.t.Fatalf("%.20q is set aside for %q, want %.20q for %q", r.Payload, r.Reason, payloads[i], reason)
		}
	}
	return list
}

// firstArrivals fails unless the payloads arrive in order, repeats aside.
func firstArrivals(t *testing.T, o *testbed.Observer, payloads ...string) {
	t.Helper()
	seen := make(map[string]bool)
	for len(seen) < len(payloads) {
		if p := o.Next().Payload; !seen[p] {
			equal(t, "next message", p, payloads[len(seen)])
			seen[p] = true
		}
	}
}

// Under 3.1.1 the gateway hangs up over a topic that NATS keeps for itself.
func TestAMessageThatTheBrokerHangsUpOverIsSetAside(t *testing.T) {
	t.Parallel()
	for name, queue := range map[string]string{"alone": "x", "at the head, in the middle": "x..x.", "a long run": "xxxxxxxxxxxx."} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s := gatewaySite(testbed.Gateway(t, gateway.Config{}))
			observer, d := testbed.Observe(t, s.plain, "n"), open(t, s.config(t))
			payloads := make(map[rune][]string)
			for i, kind := range queue {
				payloads[kind] = append(payloads[kind], strconv.Itoa(i))
				d.publish(message(map[rune]string{'x': "_INBOX/a", '.': "n"}[kind], strconv.Itoa(i), 1))
			}
			must(t, d.Flush(d.ctx))
			firstArrivals(t, observer, payloads['.']...)
			d.expectAside("closed the connection", payloads['x']...)
			equal(t, "queued", d.Status().Queued, 0)
		})
	}
}

// untilPublish plays a broker that answers all but a PUBLISH. It returns
// that, with the stream still open.
func untilPublish(peer *testbed.Peer) (*testbed.Stream, *packet.Publish) {
	s, _ := peer.Accept().Greet(packet.Connack{SessionPresent: true})
	for {
		switch p := s.Next().(type) {
		case *packet.Pingreq:
			s.Send(&packet.Pingresp{})
		case *packet.Publish:
			return s, p
		}
	}
}

func TestABrokerThatHangsUpOverEverythingCannotEmptyTheOutbox(t *testing.T) {
	t.Parallel()
	peer, cfg := overTCP(t)
	cfg.Version = sdk.MQTT311
	d := open(t, cfg)
	for i := range 10 {
		d.publish(message("n"+strconv.Itoa(i%2), strconv.Itoa(i), 1))
	}
	flushed := d.start(d.Flush)
	for range 4 + 7 { // the first message four times, then four in all on each topic
		s, _ := untilPublish(peer)
		s.Close()
	}
	s, _ := peer.Accept().Greet(packet.Connack{SessionPresent: true})
	failsWith(t, flushed(), sdk.ErrStalled, "the broker's disk")
	d.expectAside("")
	equal(t, "queued", d.Status().Queued, 10)

	// The broker recovers, and the client tries again by itself.
	got := make(map[string]string)
	for len(got["n0"]+got["n1"]) < 10 {
		switch p := s.Next().(type) {
		case *packet.Pingreq:
			s.Send(&packet.Pingresp{})
		case *packet.Publish:
			got[p.Topic] += string(p.Payload)
			s.Ack(p)
		}
	}
	must(t, d.Flush(d.ctx))
	equal(t, "order on each topic", got["n0"]+" "+got["n1"], "02468 13579")
	equal(t, "stall", d.Status().Stall, nil)
	d.disconnect(s)
}

func TestAnOutageIsNeverBlamedOnAMessage(t *testing.T) {
	t.Parallel()
	for name, outage := range map[string]func(*packet.Publish) packet.Packet{
		"restart":  func(*packet.Publish) packet.Packet { return &packet.Disconnect{Reason: packet.ServerShuttingDown} },
		"takeover": func(*packet.Publish) packet.Packet { return &packet.Disconnect{Reason: packet.SessionTakenOver} },
		"quota": func(p *packet.Publish) packet.Packet {
			return &packet.Ack{Kind: packet.TypePuback, ID: p.ID, Reason: packet.QuotaExceeded}
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			peer, cfg := scripted(t, testbed.PeerConfig{})
			d := open(t, cfg)
			delivered := d.startDeliver(message("n", "1", 1))
			for range 4 { // as many as would set the message aside
				s, p := untilPublish(peer)
				s.Send(outage(p))
				if name == "quota" { // the connection is sound, so no will must fire
					testbed.Expect[*packet.Disconnect](s)
					s.Close()
				}
			}
			s, p := untilPublish(peer)
			s.Ack(p)
			must(t, delivered())
			d.expectAside("")
			d.disconnect(s)
		})
	}
}

func TestARejectedMessageCanBeRetriedOrDiscardedByALaterProcess(t *testing.T) {
	t.Parallel()
	peer, cfg := scripted(t, testbed.PeerConfig{})
	d := open(t, cfg)
	d.publish(message("n", "again", 1), message("n", "never", 1), message("n", "too good", 2), message("n", "fine", 1))
	flushed := d.start(d.Flush)
	s, _ := peer.Accept().Greet(packet.Connack{})
	s.Send(
		&packet.Ack{Kind: packet.TypePuback, ID: expectPublish(t, s, "again").ID, Reason: packet.NotAuthorized},
		&packet.Ack{Kind: packet.TypePuback, ID: expectPublish(t, s, "never").ID, Reason: packet.NotAuthorized},
		&packet.Ack{Kind: packet.TypePubrec, ID: expectPublish(t, s, "too good").ID, Reason: packet.NotAuthorized},
	)
	s.Ack(expectPublish(t, s, "fine"))
	must(t, flushed())
	d.disconnect(s)

	d = open(t, cfg)
	list := d.expectAside("access rules", "again", "never", "too good")
	must(t, d.Retry(list[0].ID))
	must(t, d.Discard(list[1].ID))
	failsWith(t, d.Retry(list[1].ID), sdk.ErrNotFound, "set aside")
	s, _ = d.greet(peer, packet.Properties{MaximumQoS: packet.Some[uint8](1)})
	s.Ack(expectPublish(t, s, "again"))
	must(t, d.Discard(list[2].ID))
	failsFor(t, d.Deliver(d.ctx, message("n", "beyond", 2)), sdk.ErrRejected, packet.QoSUnsupported)
	d.expectAside("QoS 1 at most", "beyond")
	d.disconnect(s)
}
