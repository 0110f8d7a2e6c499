//go:build full

package interop

import (
	"errors"
	"fmt"
	"io"
	"net"
	"strconv"
	"testing"

	"example.com/dormouse/internal/lab/testbed"
	"example.com/dormouse/internal/packet"
	"example.com/dormouse/sdk"
)

// sendProperties publishes a block of properties as it stands, and reports whether
// the broker took the message.
func sendProperties(t *testing.T, addr, topic, block, payload string) bool {
	conn, err := net.Dial("tcp", addr)
	check(t, err)
	defer conn.Close()
	s := testbed.NewStream(t, conn, conn, packet.V5)
	s.Send(&packet.Connect{Version: packet.V5, CleanStart: true})
	testbed.Expect[*packet.Connack](s)
	// 3.1.1 has no properties, so there they can pass for the start of the payload.
	body := append(append([]byte{byte(len(block))}, block...), payload...)
	_, err = conn.Write((&packet.Publish{Topic: topic, QoS: 1, ID: 1, Payload: body}).Append(nil, packet.V311))
	check(t, err)
	answer, err := s.Read()
	if !errors.Is(err, io.EOF) {
		check(t, err)
	}
	ack, ok := answer.(*packet.Ack)
	return ok && !ack.Reason.Failed()
}

func TestWhateverPropertiesMosquittoPassesOnTheMessageArrives(t *testing.T) {
	t.Parallel()
	m := testbed.StartMosquitto(t, testbed.MosquittoConfig{})
	eachRoute(t, "properties", m.Addr, func(t *testing.T, cfg sdk.Config, _ *testbed.Relay) {
		c := open(t, cfg)
		messages := inbox(t, c, t.Name(), 1)
		for name, block := range map[string]string{
			"a wildcard":            "\x08\x00\x03r/#",
			"a one-level wildcard":  "\x08\x00\x01+",
			"no response topic":     "\x08\x00\x00",
			"a string not in UTF-8": "\x03\x00\x01\xff",
			"a NUL":                 "\x26\x00\x01k\x00\x01\x00",
			"a repeat":              "\x03\x00\x01a\x03\x00\x01b",
			"format 2":              "\x01\x02",
			"subscription id 0":     "\x0b\x00",
			"a subscription id":     "\x0b\x05",
			"a will delay":          "\x18\x00\x00\x00\x05",
			"an unknown id":         "\x7f\x00",
		} {
			if sendProperties(t, m.Addr, t.Name(), block, name) {
				t.Log("Mosquitto takes", name)
				expect(t, messages, name)
			}
		}
		if n := c.Status().Connections; n != 1 {
			t.Errorf("it took %d connections", n)
		}
	})
}

func TestMosquittoWithAWindowOfOneLosesNothingUnder311(t *testing.T) {
	t.Parallel()
	const total = 100
	m := testbed.StartMosquitto(t, testbed.MosquittoConfig{Extra: []string{"max_inflight_messages 1"}})
	eachRoute(t, "window", m.Addr, func(t *testing.T, cfg sdk.Config, _ *testbed.Relay) {
		cfg.Version = sdk.MQTT311
		c, observer := open(t, cfg), testbed.Observe(t, m.Addr, t.Name()+"/#")
		var batch []sdk.Message
		for i := range total {
			batch = append(batch, sdk.Message{Topic: fmt.Sprint(t.Name(), "/", i%5), Payload: []byte(strconv.Itoa(i)), QoS: uint8(1 + i%2)})
		}
		check(t, c.Publish(testbed.Context(t), batch...))
		check(t, c.Flush(testbed.Context(t)))
		for seen := map[string]bool{}; len(seen) < total; {
			payload := observer.Next().Payload
			if seen[payload] {
				t.Fatalf("message %s came twice", payload)
			}
			seen[payload] = true
		}
		observer.ExpectNothing(t.Name() + "/end")
	})
}
