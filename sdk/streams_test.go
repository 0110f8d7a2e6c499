package sdk_test

import (
	"bytes"
	"io"
	"strconv"
	"testing"
	"time"

	"example.com/dormouse/internal/gateway"
	"example.com/dormouse/internal/lab/readings"
	"example.com/dormouse/internal/lab/testbed"
	"example.com/dormouse/internal/packet"
	"example.com/dormouse/sdk"
)

func urgent(topic, payload string, qos uint8) sdk.Message {
	return sdk.Message{Topic: topic, Payload: []byte(payload), QoS: qos, Urgent: true}
}

func frame(qos uint8) sdk.Message {
	return sdk.Message{Topic: "camera", Payload: readings.Random(0, 1<<20-100), QoS: qos}
}

func TestAStalledStreamHoldsUpNoOtherTopic(t *testing.T) {
	t.Parallel()
	for qos := range uint8(2) {
		v := startAccepted(t, testbed.PeerConfig{}, 3, packet.Properties{})
		v.publish(frame(qos))
		v.conn.Stream() // and never read
		v.publish(message("door", "open", 1))
		free := v.conn.Stream()
		expectPublish(t, free, "open")
		v.publish(message("window", "open", 1))
		expectPublish(t, free, "open")
		v.publish(urgent("alarm", "fire", 1))
		expectPublish(t, v.control, "fire")
		v.conn.Close(0)
	}
}

func TestAnAlarmPassesAFrameThroughTheGatewayBothWays(t *testing.T) {
	t.Parallel()
	for name, way := range map[string]testbed.Direction{"up": testbed.ToServer, "down": testbed.ToClient} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			direct := gatewaySite(testbed.Gateway(t, gateway.Config{}))
			far, relay := direct.relayed(t)
			sender, receiver := open(t, far.config(t)), open(t, direct.config(t))
			if way == testbed.ToClient {
				sender, receiver = receiver, sender
			}
			in := receiver.subscribe("+", 1)
			receiver.wake()
			sender.wake()

			// The frame takes some 900 datagrams, and as many round trips as loss forces.
			relay.SetDelay(10 * time.Millisecond)
			relay.SetDrop(func(d testbed.Datagram) bool { return d.Direction == way && d.N%10 == 0 })
			before := relay.Counts().Bytes[way]
			sender.publish(frame(1))
			relay.Await(func(c testbed.Counts) bool { return c.Bytes[way] > before+10_000 })
			sender.publish(message("alarm", "fire", 1))
			in.expect("alarm", "fire")
			relay.SetDrop(nil)
			relay.SetDelay(0)
			equal(t, "the frame is whole", bytes.Equal(in.next().Payload, frame(1).Payload), true)
		})
	}
}

func TestAnUrgentMessageOvertakesABacklogButNotItsOwnTopic(t *testing.T) {
	t.Parallel()
	for _, qos := range []uint8{0, 1} {
		peer, cfg := scripted(t, testbed.PeerConfig{})
		d := open(t, cfg)
		for i := range 3 {
			d.publish(message("n", strconv.Itoa(i), qos))
		}
		if qos > 0 { // it holds for a new process too
			d.close()
			d = open(t, cfg)
		}
		d.publish(urgent("n", "3", qos))
		d.publish(urgent("alarm", "fire", qos))
		s, _ := d.greet(peer, packet.Properties{})
		for _, payload := range []string{"fire", "0", "1", "2", "3"} {
			expectPublish(t, s, payload)
		}
		d.disconnect(s)
	}
}

func TestAnUrgentMessageStaysBehindQoS0ThatGoesAgain(t *testing.T) {
	t.Parallel()
	peer, cfg := scripted(t, testbed.PeerConfig{})
	d := open(t, cfg)
	d.meet(peer)
	d.publish(message("n", "1", 0))
	woken := d.start(d.Wake)
	s := peer.Accept().Stream()
	testbed.Expect[*packet.Connect](s)
	expectPublish(t, s, "1")
	d.publish(urgent("n", "2", 1))
	s.Send(&packet.Connack{Reason: packet.ServerBusy})
	s, _ = peer.Accept().Greet(packet.Connack{})
	expectPublish(t, s, "1")
	expectPublish(t, s, "2")
	must(t, woken())
	d.disconnect(s)
}

func TestQoS2DoesNotOvertakeQoS0OnAnotherServersDataStream(t *testing.T) {
	t.Parallel()
	v := startAccepted(t, testbed.PeerConfig{}, 2, packet.Properties{})
	v.publish(message("n", "1", 0))
	v.publish(message("n", "2", 2))
	data := v.conn.Stream()
	expectPublish(t, data, "1")
	equal(t, "the data stream's end", data.ExpectEnd(), io.EOF)
	data.Close()
	testbed.Expect[*packet.Disconnect](v.control)
	v.control.Close()

	s, _ := v.peer.Accept().Greet(packet.Connack{})
	expectPublish(t, s, "2")
	v.publish(message("other", "3", 0))
	expectPublish(t, s, "3") // one stream from now on
	v.disconnect(s)
}
