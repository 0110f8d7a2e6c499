package sdk_test

import (
	"context"
	"crypto/tls"
	"errors"
	"io"
	"io/fs"
	"strconv"
	"testing"

	"github.com/quic-go/quic-go"

	"example.com/dormouse/internal/lab/testbed"
	"example.com/dormouse/internal/packet"
	"example.com/dormouse/sdk"
)

// These tests hold the conventions of EMQX and of the OASIS draft.

// An acceptedConn is a device's connection to a peer that has accepted it.
type acceptedConn struct {
	device
	peer    *testbed.Peer
	conn    *testbed.Conn
	control *testbed.Stream
}

func startAccepted(t *testing.T, c testbed.PeerConfig, streams int, answer packet.Properties) acceptedConn {
	t.Helper()
	peer, cfg := scripted(t, c)
	cfg.Streams = streams
	return open(t, cfg).connectTo(peer, answer)
}

func (d device) connectTo(peer *testbed.Peer, answer packet.Properties) acceptedConn {
	d.t.Helper()
	woken := d.start(d.Wake)
	conn := peer.Accept()
	control, _ := conn.Greet(packet.Connack{Properties: answer})
	must(d.t, woken())
	return acceptedConn{d, peer, conn, control}
}

// listen subscribes to everything, which must happen on the control stream.
func (v acceptedConn) listen() inbox {
	v.t.Helper()
	in := newInbox(v.t)
	subscribed := v.start(func(ctx context.Context) error {
		return v.Subscribe(ctx, sdk.Subscription{Filter: "#", QoS: 1}, in.handle)
	})
	v.control.Grant(testbed.Expect[*packet.Subscribe](v.control))
	must(v.t, subscribed())
	return in
}

func expectCloseCode(t *testing.T, conn *testbed.Conn, code quic.ApplicationErrorCode) {
	t.Helper()
	err := conn.AwaitClose()
	if e, ok := errors.AsType[*quic.ApplicationError](err); !ok || !e.Remote || e.ErrorCode != code {
		t.Fatalf("the connection ended with %v, want the client's code %#x", err, code)
	}
}

// expectRedialOver fails unless the device dials again, having failed for reason.
func (v acceptedConn) expectRedialOver(reason packet.Reason) {
	v.t.Helper()
	next := v.peer.Accept()
	err := v.Status().Err
	if e, ok := errors.AsType[*sdk.ReasonError](err); !ok || e.Code != uint8(reason) {
		v.t.Fatalf("failed with %v, want %v", err, reason)
	}
	next.Close(0)
}

func TestTheFirstStreamOpensWithConnectUnderALPNMQTT(t *testing.T) {
	t.Parallel()
	peer, cfg := scripted(t, testbed.PeerConfig{})
	d := open(t, cfg)
	woken := d.start(d.Wake)
	conn := peer.Accept()
	s := conn.Stream()
	testbed.Expect[*packet.Connect](s)
	equal(t, "stream", s.QUIC.StreamID(), 0)
	equal(t, "ALPN", conn.QUIC.ConnectionState().TLS.NegotiatedProtocol, "mqtt")
	s.Send(&packet.Connack{})
	must(t, woken())
	d.disconnect(s)
}

func TestByDefaultAnotherServerNeedsToReadOnlyOneStream(t *testing.T) {
	t.Parallel()
	for _, allowed := range []int64{1, 100} {
		v := startAccepted(t, testbed.PeerConfig{MaxStreams: allowed}, 0, packet.Properties{})
		for i := range 12 {
			v.publish(message(strconv.Itoa(i), "x", uint8(i%2)))
			v.control.Ack(expectPublish(t, v.control, "x"))
		}
		must(t, v.Flush(v.ctx))
		v.disconnect(v.control)
	}
}

func TestTopicsShareTheStreamsThatTheServerAllows(t *testing.T) {
	t.Parallel()
	for allowed := 1; allowed <= 3; allowed++ {
		v := startAccepted(t, testbed.PeerConfig{MaxStreams: int64(allowed)}, 16, packet.Properties{})
		equal(t, "streams", v.Status().Connection.Streams, allowed)
		for i := range 6 {
			v.publish(message(strconv.Itoa(i), "x", 1))
		}
		var streams []*testbed.Stream
		for range allowed - 1 {
			streams = append(streams, v.conn.Stream())
		}
		if allowed == 1 {
			streams = append(streams, v.control)
		}
		for _, s := range streams {
			for range 6 / len(streams) {
				s.Ack(expectPublish(t, s, "x"))
			}
		}
		must(t, v.Flush(v.ctx))
		v.disconnect(v.control)
	}
}

func TestMQTTPingsKeepToTheControlStreamWhateverElseIsSent(t *testing.T) {
	t.Parallel()
	v := startAccepted(t, testbed.PeerConfig{}, 2, packet.Properties{ServerKeepAlive: packet.Some[uint16](1)})
	v.publish(message("n", "x", 1))
	expectPublish(t, v.conn.Stream(), "x")
	testbed.Expect[*packet.Pingreq](v.control)
	v.conn.Close(0)
}

func TestSubscriptionsAndQoS2KeepToTheControlStream(t *testing.T) {
	t.Parallel()
	v := startAccepted(t, testbed.PeerConfig{}, 4, packet.Properties{})
	v.listen()
	delivered := v.startDeliver(message("n", "x", 2))
	p := expectPublish(t, v.control, "x")
	v.control.Ack(p)
	v.control.ExpectAck(packet.TypePubrel, p.ID)
	v.control.Send(&packet.Ack{Kind: packet.TypePubcomp, ID: p.ID})
	must(t, delivered())
	ended := v.start(func(ctx context.Context) error { return v.Unsubscribe(ctx, "#") })
	v.control.Send(&packet.Unsuback{ID: testbed.Expect[*packet.Unsubscribe](v.control).ID, Reasons: []packet.Reason{0}})
	must(t, ended())
	v.disconnect(v.control)
}

func TestTheServersIDsAndAliasesAndTheirAnswersBelongToAStream(t *testing.T) {
	t.Parallel()
	v := startAccepted(t, testbed.PeerConfig{}, 2, packet.Properties{})
	in := v.listen()
	v.publish(message("n", "x", 1))
	data := v.conn.Stream()
	data.Ack(expectPublish(t, data, "x"))
	streams, alias := map[string]*testbed.Stream{"a": v.control, "b": data}, packet.Properties{TopicAlias: 1}
	for _, named := range []bool{true, false} {
		for topic, s := range streams {
			p := &packet.Publish{QoS: 1, ID: 7, Properties: alias}
			if named {
				p.Topic = topic
			}
			s.Send(p)
			in.expect(topic, "")
		}
		for _, s := range streams {
			s.ExpectAck(packet.TypePuback, 7)
		}
	}
	v.conn.Close(0)
}

func TestTheClientsAliasesBelongToAStream(t *testing.T) {
	t.Parallel()
	v := startAccepted(t, testbed.PeerConfig{}, 3, packet.Properties{TopicAliasMaximum: 4})
	v.publish(message("a", "x", 1), message("b", "x", 1))
	for _, topic := range []string{"a", "b"} {
		p := expectPublish(t, v.conn.Stream(), "x")
		equal(t, "topic", p.Topic, topic)
		equal(t, "alias", p.Properties.TopicAlias, 1)
	}
	v.disconnect(v.control)
}

func TestADataStreamsReplyMayOvertakeConnack(t *testing.T) {
	t.Parallel()
	peer, cfg := scripted(t, testbed.PeerConfig{})
	cfg.Streams = 2
	d := open(t, cfg)
	d.meet(peer)
	delivered := d.startDeliver(message("n", "x", 1))
	conn := peer.Accept()
	control, data := conn.Stream(), conn.Stream()
	testbed.Expect[*packet.Connect](control)
	data.Ack(expectPublish(t, data, "x"))
	d.publish(message("n", "y", 1)) // its arrival gives the reply a head start
	expectPublish(t, data, "y")
	control.Send(&packet.Connack{})
	must(t, delivered())
	d.disconnect(control)
}

func TestClosingDrainsTheDataStreamsThenDisconnectsAndEndsWithCode0(t *testing.T) {
	t.Parallel()
	v := startAccepted(t, testbed.PeerConfig{}, 2, packet.Properties{})
	v.deliver(message("n", "last", 0))
	closed := v.start(func(context.Context) error { return v.Close() })
	data := v.conn.Stream()
	expectPublish(t, data, "last")
	equal(t, "the data stream's end", data.ExpectEnd(), io.EOF)
	data.Close()
	testbed.Expect[*packet.Disconnect](v.control)
	equal(t, "the control stream's end", v.control.ExpectEnd(), io.EOF)
	v.control.Close()
	expectCloseCode(t, v.conn, 0)
	must(t, closed())
}

func TestCloseCode1AfterDisconnectIsHarmless(t *testing.T) {
	t.Parallel()
	v := startAccepted(t, testbed.PeerConfig{}, 0, packet.Properties{})
	slept := v.start(func(ctx context.Context) error { _, err := v.Sleep(ctx); return err })
	testbed.Expect[*packet.Disconnect](v.control)
	v.conn.Close(1)
	must(t, slept())
	must(t, v.Status().Err)
}

func TestCloseCodesAreReadBareOrAbove0x300AndCode2IsOverload(t *testing.T) {
	t.Parallel()
	for code, reason := range map[quic.ApplicationErrorCode]packet.Reason{
		2: packet.ServerBusy, 0x8B: packet.ServerShuttingDown, 0x38B: packet.ServerShuttingDown,
	} {
		v := startAccepted(t, testbed.PeerConfig{}, 0, packet.Properties{})
		v.conn.Close(code)
		v.expectRedialOver(reason)
		v.close()
	}
}

func TestStopSendingEndsAConnectionThatStaysOpen(t *testing.T) {
	t.Parallel()
	for _, code := range []quic.StreamErrorCode{0x8E, 0x98} {
		t.Run(packet.Reason(code).String(), func(t *testing.T) {
			t.Parallel()
			v := startAccepted(t, testbed.PeerConfig{}, 0, packet.Properties{})
			v.control.QUIC.CancelRead(code)
			expectCloseCode(t, v.conn, 0x380) // though the client had nothing to write
			v.expectRedialOver(packet.Reason(code))
		})
	}
}

func TestReadingGoesOnAfterAFailedWrite(t *testing.T) {
	t.Parallel()
	v := startAccepted(t, testbed.PeerConfig{}, 0, packet.Properties{})
	delivered := v.startDeliver(sdk.Message{Topic: "n", QoS: 1})
	p := expectPublish(t, v.control, "")
	v.publish(sdk.Message{Topic: "n", QoS: 1, Payload: make([]byte, 1<<20)}) // more than the stream will take
	v.control.QUIC.CancelRead(0x8E)
	v.control.Send(&packet.Ack{Kind: packet.TypePuback, ID: p.ID}, &packet.Disconnect{Reason: packet.ServerBusy})
	must(t, delivered())
	v.expectRedialOver(packet.ServerBusy)
}

func TestATicketThatFailsBesideAClientCertificateIsLeftOut(t *testing.T) {
	t.Parallel()
	peer, cfg := scripted(t, testbed.PeerConfig{TLS: func(c *tls.Config) {
		c.ClientAuth = tls.RequireAndVerifyClientCert
		c.UnwrapSession = func([]byte, tls.ConnectionState) (*tls.SessionState, error) { return nil, fs.ErrInvalid }
	}})
	cert := peer.PKI.Client("shed")
	cfg.Certificate, cfg.EarlyData = &cert.TLS, sdk.EarlyAlways
	wakeScripted(t, peer, cfg)
	v := open(t, cfg).connectTo(peer, packet.Properties{})
	equal(t, "transport", v.Status().Connection.Transport, sdk.QUIC)
	v.disconnect(v.control)
}

func TestNoAddressTokenOutlivesItsConnection(t *testing.T) {
	t.Parallel()
	peer := testbed.NewPeer(t, testbed.PeerConfig{})
	s, relay := peerSite(peer).relayed(t)
	d := open(t, s.config(t))
	relay.Record()
	for range 2 {
		v := d.connectTo(peer, packet.Properties{})
		slept := d.start(func(ctx context.Context) error { _, err := d.Sleep(ctx); return err })
		testbed.Expect[*packet.Disconnect](v.control)
		v.control.Close()
		must(t, slept())
	}
	initials := 0
	for _, p := range relay.Recorded() {
		if p[0]&0xB0 == 0x80 { // RFC 9000, 17.2.2: two ids, each after its length, then the token's
			source := 6 + p[5]
			equal(t, "token length", p[source+1+p[source]], 0)
			initials++
		}
	}
	equal(t, "saw both handshakes", initials >= 2, true)
}

func TestQoS2GoesAgainOnTheControlStreamWithoutDupOverEitherTransport(t *testing.T) {
	t.Parallel()
	v := startAccepted(t, testbed.PeerConfig{}, 2, packet.Properties{})
	v.publish(message("n", "x", 2))
	id := expectPublish(t, v.control, "x").ID
	for _, next := range []testbed.PeerConfig{{}, {ALPN: []string{"h3"}}} {
		v.peer.Reconfigure(next)
		v.conn.Close(2)
		v.conn = v.peer.Accept()
		v.control, _ = v.conn.Greet(packet.Connack{SessionPresent: true})
		p := expectPublish(t, v.control, "x")
		equal(t, "id", p.ID, id)
		equal(t, "DUP", p.Dup, false)
	}
	equal(t, "over TLS", v.conn.TCP != nil, true)
	v.disconnect(v.control)
}
