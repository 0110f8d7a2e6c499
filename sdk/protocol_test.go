package sdk_test

import (
	"context"
	"errors"
	"strings"
	"testing"
	"time"

	"example.com/dormouse/internal/lab/testbed"
	"example.com/dormouse/internal/packet"
	"example.com/dormouse/sdk"
)

func TestConnectCarriesTheSettings(t *testing.T) {
	t.Parallel()
	peer, cfg := scripted(t, testbed.PeerConfig{})
	cfg.ClientID, cfg.Username, cfg.Password = "shed", "ann", "secret"
	cfg.KeepAlive, cfg.SessionExpiry, cfg.MaxPacketSize = 90*time.Second, time.Hour, 4096
	cfg.Will = &sdk.Message{Topic: "gone", Payload: []byte("lost"), QoS: 1, Retain: true, ContentType: "text/plain"}
	d := open(t, cfg)
	s, c := d.greet(peer, packet.Properties{})
	equal(t, "version", c.Version, packet.V5)
	equal(t, "identity", c.ClientID+" "+*c.Username+" "+string(c.Password), "shed ann secret")
	equal(t, "keep-alive", c.KeepAlive, 90)
	equal(t, "CleanStart", c.CleanStart, false)
	equal(t, "session expiry", c.Properties.SessionExpiry, packet.Some[uint32](3600))
	equal(t, "packet size", c.Properties.MaximumPacketSize, 4096)
	equal(t, "will", c.Will.Topic+" "+string(c.Will.Payload)+" "+c.Will.Properties.ContentType, "gone lost text/plain")
	equal(t, "will flags", c.Will.QoS == 1 && c.Will.Retain, true)
	d.disconnect(s)
}

func TestARefusalOfMQTT5IsRemembered(t *testing.T) {
	t.Parallel()
	peer, cfg := scripted(t, testbed.PeerConfig{})
	d := open(t, cfg)
	delivered := d.startDeliver(message("n", "1", 1))
	_, first := peer.Accept().Greet(packet.Connack{Reason: packet.UnsupportedVersion})
	equal(t, "first version", first.Version, packet.V5)
	s, second := peer.Accept().Greet(packet.Connack{})
	equal(t, "second version", second.Version, packet.V311)
	p := expectPublish(t, s, "1")
	equal(t, "DUP", p.Dup, false)
	s.Ack(p)
	must(t, delivered())
	d.disconnect(s)

	d = open(t, cfg)
	s, next := d.greet(peer, packet.Properties{})
	equal(t, "the next process's version", next.Version, packet.V311)
	equal(t, "made-up client id", next.ClientID, first.ClientID)
	d.disconnect(s)
}

func TestAChoiceOf311IsNotRemembered(t *testing.T) {
	t.Parallel()
	peer, cfg := scripted(t, testbed.PeerConfig{})
	cfg.Version = sdk.MQTT311
	wakeScripted(t, peer, cfg)
	cfg.Version = 0
	d := open(t, cfg)
	s, connect := d.greet(peer, packet.Properties{})
	equal(t, "version", connect.Version, packet.V5)
	d.disconnect(s)
}

func TestARefusedConnectionGivesItsReasonAndKeepsTheMessage(t *testing.T) {
	t.Parallel()
	for _, reason := range []packet.Reason{packet.BadCredentials, packet.Banned, packet.UnsupportedVersion} {
		peer, cfg := scripted(t, testbed.PeerConfig{})
		cfg.Version = sdk.MQTT5
		d := open(t, cfg)
		delivered := d.startDeliver(message("n", "1", 1))
		peer.Accept().Greet(packet.Connack{Reason: reason})
		err := delivered()
		failsFor(t, err, sdk.ErrDenied, reason)
		failsFor(t, err, sdk.ErrPending, reason)
		equal(t, "queued", d.Status().Queued, 1)
	}
}

func TestARefusedRequestGivesItsReason(t *testing.T) {
	t.Parallel()
	peer, cfg := scripted(t, testbed.PeerConfig{})
	d := open(t, cfg)
	s, _ := d.greet(peer, packet.Properties{})
	for qos, kind := range map[uint8]packet.Type{1: packet.TypePuback, 2: packet.TypePubrec} {
		delivered := d.startDeliver(message("n", "x", qos))
		s.Send(&packet.Ack{Kind: kind, ID: expectPublish(t, s, "x").ID, Reason: packet.NotAuthorized, ReasonString: "no\nentry"})
		err := delivered()
		failsFor(t, err, sdk.ErrRejected, packet.NotAuthorized)
		failsWith(t, err, sdk.ErrRejected, `"no\nentry"`)
	}
	equal(t, "set aside", d.Status().Rejected, 2)

	subscribed := d.start(func(ctx context.Context) error {
		return d.Subscribe(ctx, sdk.Subscription{Filter: "#"}, newInbox(t).handle)
	})
	s.Send(&packet.Suback{ID: testbed.Expect[*packet.Subscribe](s).ID, Reasons: []packet.Reason{packet.WildcardsUnsupported}})
	failsFor(t, subscribed(), sdk.ErrRejected, packet.WildcardsUnsupported)
	d.disconnect(s)
}

func TestAnUnacknowledgedMessageGoesAgainWithDup(t *testing.T) {
	t.Parallel()
	peer, cfg := scripted(t, testbed.PeerConfig{})
	d := open(t, cfg)
	delivered := d.startDeliver(message("n", "1", 1))
	s, _ := peer.Accept().Greet(packet.Connack{})
	first := expectPublish(t, s, "1")
	s.Send(&packet.Disconnect{Reason: packet.ServerShuttingDown})
	s, _ = peer.Accept().Greet(packet.Connack{SessionPresent: true})
	second := expectPublish(t, s, "1")
	equal(t, "DUP", second.Dup, true)
	equal(t, "packet id", second.ID, first.ID)
	s.Ack(second)
	must(t, delivered())
	d.disconnect(s)
}

func TestTheClientPingsAtTheKeepAliveInForce(t *testing.T) {
	t.Parallel()
	for own, brokers := range map[time.Duration]packet.Optional[uint16]{
		time.Second: {}, time.Hour: packet.Some[uint16](1), -1: packet.Some[uint16](1),
	} {
		t.Run(own.String(), func(t *testing.T) {
			t.Parallel()
			peer, cfg := scripted(t, testbed.PeerConfig{})
			cfg.KeepAlive = own
			s, _ := open(t, cfg).greet(peer, packet.Properties{ServerKeepAlive: brokers})
			for range 2 {
				testbed.Expect[*packet.Pingreq](s)
				s.Send(&packet.Pingresp{})
			}
			s.Close()
		})
	}
}

// listen returns a device whose subscription to everything the peer has granted.
func listen(t *testing.T, h sdk.Handler) (device, *testbed.Stream) {
	peer, cfg := scripted(t, testbed.PeerConfig{})
	d := open(t, cfg)
	s, _ := d.greet(peer, packet.Properties{})
	subscribed := d.start(func(ctx context.Context) error { return d.Subscribe(ctx, sdk.Subscription{Filter: "#", QoS: 2}, h) })
	s.Grant(testbed.Expect[*packet.Subscribe](s))
	must(t, subscribed())
	return d, s
}

func TestARepeatedQoS2MessageIsHandledOnce(t *testing.T) {
	t.Parallel()
	in := newInbox(t)
	d, s := listen(t, in.handle)
	for _, payload := range []string{"first", "second"} { // the id is free again after PUBCOMP
		for _, dup := range []bool{false, true} {
			s.Send(&packet.Publish{Topic: "n", Payload: []byte(payload), QoS: 2, ID: 7, Dup: dup})
			s.ExpectAck(packet.TypePubrec, 7)
		}
		s.Send(&packet.Ack{Kind: packet.TypePubrel, ID: 7})
		s.ExpectAck(packet.TypePubcomp, 7)
		in.expect("n", payload)
		equal(t, "copies", len(in.messages), 0)
	}
	d.disconnect(s)
}

func TestOnlyAHandledMessageIsAcknowledged(t *testing.T) {
	t.Parallel()
	d, s := listen(t, func(_ context.Context, m sdk.Message) error {
		if m.Topic == "bad" {
			return errors.New("not now")
		}
		return nil
	})
	s.Send(&packet.Publish{Topic: "bad", QoS: 1, ID: 1}, &packet.Publish{Topic: "good", QoS: 1, ID: 2})
	s.ExpectAck(packet.TypePuback, 2)
	d.disconnect(s)
}

func TestTheBrokersAliasesAreResolved(t *testing.T) {
	t.Parallel()
	in := newInbox(t)
	_, s := listen(t, in.handle)
	for _, p := range []struct{ sent, want string }{{"a", "a"}, {"", "a"}, {"b", "b"}, {"", "b"}} {
		s.Send(&packet.Publish{Topic: p.sent, Properties: packet.Properties{TopicAlias: 3}})
		in.expect(p.want, "")
	}
	s.Send(&packet.Publish{Properties: packet.Properties{TopicAlias: 4}})
	if s.ExpectEnd() == nil {
		t.Error("an unknown alias did not end the connection")
	}
}

func TestTopicsTakeAliasesUpToTheBrokersLimit(t *testing.T) {
	t.Parallel()
	peer, cfg := scripted(t, testbed.PeerConfig{})
	d := open(t, cfg)
	s, _ := d.greet(peer, packet.Properties{TopicAliasMaximum: 1})
	for _, want := range []struct {
		topic, sent string
		alias       uint16
	}{{"a", "a", 1}, {"b", "b", 0}, {"a", "", 1}} {
		d.publish(message(want.topic, "x", 0))
		p := expectPublish(t, s, "x")
		equal(t, "topic", p.Topic, want.sent)
		equal(t, "alias", p.Properties.TopicAlias, want.alias)
	}
	d.disconnect(s)
}

// limited returns a new process whose folder remembers the broker's limits.
func limited(t *testing.T, limits packet.Properties) (device, *testbed.Peer) {
	peer, cfg := scripted(t, testbed.PeerConfig{})
	d := open(t, cfg)
	s, _ := d.greet(peer, limits)
	d.disconnect(s)
	return open(t, cfg), peer
}

// barrier fails if the client has more to send. It must be subscribed to nothing.
func barrier(s *testbed.Stream) {
	s.Send(&packet.Ack{Kind: packet.TypePubrel, ID: 1})
	s.ExpectAck(packet.TypePubcomp, 1)
}

func TestReceiveMaximumHoldsBeforeAndAfterConnack(t *testing.T) {
	t.Parallel()
	limits := packet.Properties{ReceiveMaximum: 2}
	d, peer := limited(t, limits)
	d.publish(message("n", "1", 1), message("n", "2", 1), message("n", "3", 1), message("n", "4", 1))
	flushed := d.start(d.Flush)
	s := peer.Accept().Stream()
	testbed.Expect[*packet.Connect](s)
	flying := []*packet.Publish{expectPublish(t, s, "1"), expectPublish(t, s, "2")}
	s.Send(&packet.Connack{Properties: limits})
	for _, next := range []string{"3", "4"} {
		barrier(s)
		s.Ack(flying[0])
		flying = append(flying[1:], expectPublish(t, s, next))
	}
	s.Ack(flying[0])
	s.Ack(flying[1])
	must(t, flushed())
	d.disconnect(s)
}

func TestAMessageBeyondARememberedLimitWaitsForConnack(t *testing.T) {
	t.Parallel()
	size, noRetain := packet.Properties{MaximumPacketSize: 100}, packet.Properties{RetainAvailable: packet.Some(false)}
	for name, c := range map[string]struct {
		limits  packet.Properties
		message sdk.Message
		reason  packet.Reason
	}{
		"size":          {size, message("n", strings.Repeat("x", 100), 1), packet.PacketTooLarge},
		"size at QoS 0": {size, message("n", strings.Repeat("x", 100), 0), packet.PacketTooLarge},
		"QoS":           {packet.Properties{MaximumQoS: packet.Some[uint8](0)}, message("n", "x", 1), packet.QoSUnsupported},
		"retain":        {noRetain, sdk.Message{Topic: "n", QoS: 1, Retain: true}, packet.RetainUnsupported},
	} {
		t.Run(name+" stands", func(t *testing.T) {
			t.Parallel()
			d, peer := limited(t, c.limits)
			delivered := d.startDeliver(c.message)
			s, _ := peer.Accept().Greet(packet.Connack{Properties: c.limits})
			failsFor(t, delivered(), sdk.ErrRejected, c.reason)
			equal(t, "set aside", d.Status().Rejected, int(c.message.QoS))
			d.disconnect(s)
		})
		t.Run(name+" is lifted", func(t *testing.T) {
			t.Parallel()
			d, peer := limited(t, c.limits)
			delivered := d.startDeliver(c.message)
			s, _ := peer.Accept().Greet(packet.Connack{})
			if p := expectPublish(t, s, string(c.message.Payload)); p.QoS > 0 {
				s.Ack(p)
			}
			must(t, delivered())
			d.disconnect(s)
		})
	}
}

func TestKeepAliveAndAliasesHoldBeforeConnack(t *testing.T) {
	t.Parallel()
	d, peer := limited(t, packet.Properties{ServerKeepAlive: packet.Some[uint16](2), TopicAliasMaximum: 1})
	d.publish(message("n", "1", 1))
	d.start(d.Wake)
	s := peer.Accept().Stream()
	equal(t, "keep-alive asked for", testbed.Expect[*packet.Connect](s).KeepAlive, 60)
	equal(t, "alias", expectPublish(t, s, "1").Properties.TopicAlias, 1)
	testbed.Expect[*packet.Pingreq](s)
	s.Close()
}

func TestAnExpiredMessageIsNotSent(t *testing.T) {
	t.Parallel()
	peer, cfg := scripted(t, testbed.PeerConfig{})
	d := open(t, cfg)
	delivered := d.startDeliver(sdk.Message{Topic: "n", Expiry: time.Nanosecond})
	s, _ := peer.Accept().Greet(packet.Connack{})
	failsWith(t, delivered(), sdk.ErrDropped, "expired")
	d.publish(sdk.Message{Topic: "n", Payload: []byte("fresh"), QoS: 1, Expiry: time.Hour})
	if left := expectPublish(t, s, "fresh").Properties.MessageExpiry.Value; left < 3000 || left > 3600 {
		t.Errorf("the expiry sent was %d s, want about 3600", left)
	}
	d.disconnect(s)
}

func TestAFilterThatTheBrokerLacksIsRefusedAndNotSentAgain(t *testing.T) {
	t.Parallel()
	peer, cfg := scripted(t, testbed.PeerConfig{})
	d := open(t, cfg)
	d.subscribe("shed/#", 1)
	lacking := packet.Connack{Properties: packet.Properties{WildcardsAvailable: packet.Some(false), SharedAvailable: packet.Some(false)}}

	woken := d.start(d.Wake)
	s, _ := peer.Accept().Greet(lacking)
	failsFor(t, woken(), sdk.ErrRejected, packet.WildcardsUnsupported)
	s.Send(&packet.Disconnect{Reason: packet.WildcardsUnsupported})

	s, _ = peer.Accept().Greet(lacking)
	d.wake()
	err := d.Subscribe(d.ctx, sdk.Subscription{Filter: "$share/g/shed"}, newInbox(t).handle)
	failsFor(t, err, sdk.ErrRejected, packet.SharedUnsupported)
	d.disconnect(s)
}
