package sdk_test

import (
	"context"
	"errors"
	"strconv"
	"sync/atomic"
	"testing"

	"example.com/dormouse/internal/lab/testbed"
	"example.com/dormouse/internal/packet"
	"example.com/dormouse/persist"
	"example.com/dormouse/sdk"
)

// command has another device deliver a message.
func (s site) command(t *testing.T, msgs ...sdk.Message) {
	t.Helper()
	d := open(t, s.config(t))
	d.publish(msgs...)
	must(t, d.Flush(d.ctx))
	d.close()
}

func TestAHandlerThatRecoversGetsEverythingThatItFailed(t *testing.T) {
	everywhere(t, func(t *testing.T, s site) {
		const commands = 150 // more than any broker's window
		d, in := open(t, s.config(t)), newInbox(t)
		var healthy atomic.Bool
		failed := make(chan struct{}, 10*commands)
		must(t, d.Subscribe(d.ctx, sdk.Subscription{Filter: "do", QoS: 1}, func(ctx context.Context, m sdk.Message) error {
			if !healthy.Load() {
				failed <- struct{}{}
				return errors.New("the valve is stuck")
			}
			return in.handle(ctx, m)
		}))
		d.wake()
		s.command(t, backlog("do", commands)...)
		for range 2 {
			testbed.Receive(t, failed, "a failure")
		}
		failsWith(t, d.Status().Stall, sdk.ErrStalled, "the valve is stuck")
		healthy.Store(true)
		for _, m := range backlog("do", commands) {
			in.expect("do", string(m.Payload))
		}
		d.sleep()
		equal(t, "stall", d.Status().Stall, nil)
		equal(t, "connections", d.Status().Connections, 1)
	})
}

func TestASubscriptionThatLostItsHandlerIsNamed(t *testing.T) {
	everywhere(t, func(t *testing.T, s site) {
		cfg := s.config(t)
		d := open(t, cfg)
		d.subscribe("old/#", 1)
		d.wake()
		d.close()
		s.command(t, backlog("old/x", 3)...)

		d = open(t, cfg)
		d.subscribe("new", 1)
		d.wake()
		_, err := d.Sleep(d.ctx)
		failsWith(t, err, sdk.ErrStalled, `"old/#"`)
		must(t, d.Unsubscribe(d.ctx, "old/#"))
		d.wake()
		d.sleep()
	})
}

func TestWhatTheBrokerHeldWaitsForASubscribeAfterWake(t *testing.T) {
	everywhere(t, func(t *testing.T, s site) {
		cfg := s.config(t)
		cfg.StateDir, cfg.MemoryOnly, cfg.ClientID = "", true, "forgetful"
		d := open(t, cfg)
		d.subscribe("a", 1)
		d.subscribe("b", 1)
		d.wake()
		d.close()
		s.command(t, message("a", "1", 1), message("b", "2", 1))

		d = open(t, cfg)
		d.wake()
		d.deliver(message("n", "by now they have come", 1))
		d.subscribe("a", 1).expect("a", "1")
		d.subscribe("b", 1).expect("b", "2")
		equal(t, "missed", d.Status().Missed, 0)
	})
}

func TestAReusedPacketIDIsANewMessage(t *testing.T) {
	t.Parallel()
	peer, cfg := overTCP(t)
	d := open(t, cfg)
	in := d.subscribe("do", 2)
	woken := d.start(d.Wake)
	s, _ := peer.Accept().Greet(packet.Connack{})
	s.Grant(testbed.Expect[*packet.Subscribe](s))
	testbed.Expect[*packet.Pingreq](s)
	s.Send(&packet.Pingresp{})
	must(t, woken())
	for _, p := range []struct {
		payload string
		dup     bool
	}{{"on", false}, {"on", true}, {"off", true}, {"off", false}} { // and never a PUBREL
		s.Send(&packet.Publish{Topic: "do", Payload: []byte(p.payload), QoS: 2, ID: 1, Dup: p.dup})
		s.ExpectAck(packet.TypePubrec, 1)
	}
	for _, payload := range []string{"on", "off", "off"} {
		in.expect("do", payload)
	}
	equal(t, "copies", len(in.messages), 0)
	d.disconnect(s)
}

func TestABadPropertyCostsOnlyItself(t *testing.T) {
	t.Parallel()
	peer, cfg := overTCP(t)
	d := open(t, cfg)
	in := d.subscribe("do", 0)
	s := d.greetSubscriber(peer)
	s.Send(&packet.Publish{Topic: "do", Payload: []byte("1"), Properties: packet.Properties{ResponseTopic: "reply/#", ContentType: "text/plain"}})
	m := in.expect("do", "1")
	equal(t, "properties", m.ResponseTopic+m.ContentType, "text/plain")
	d.disconnect(s)
}

func TestResponseTopicsEndWithTheirRequests(t *testing.T) {
	t.Parallel()
	peer, cfg := overTCP(t)
	cfg.KeepAlive = -1 // under an emulator this can outlast a minute
	d := open(t, cfg)
	s, _ := d.greet(peer, packet.Properties{})
	for i := range 300 {
		d.ctx = testbed.Context(t) // a deadline for them all would be a test of speed
		request := sdk.Message{Topic: "ask", ResponseTopic: "reply/" + strconv.Itoa(i)}
		replied := d.start(func(ctx context.Context) error { _, err := d.Request(ctx, request); return err })
		s.Grant(testbed.Expect[*packet.Subscribe](s))
		p := testbed.Expect[*packet.Publish](s)
		if i == 0 { // as a power cut would leave it
			saved, err := persist.Inspect(cfg.StateDir)
			must(t, err)
			equal(t, "stored subscriptions", len(saved.Subscriptions), 0)
		}
		s.Send(&packet.Publish{Topic: request.ResponseTopic, Properties: packet.Properties{CorrelationData: p.Properties.CorrelationData}})
		must(t, replied())
		end := testbed.Expect[*packet.Unsubscribe](s)
		equal(t, "filter", end.Filters[0], request.ResponseTopic)
		s.Send(&packet.Unsuback{ID: end.ID, Reasons: []packet.Reason{packet.Success}})
	}
	d.disconnect(s)
}
