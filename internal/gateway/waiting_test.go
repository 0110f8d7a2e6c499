package gateway_test

import (
	"bytes"
	"strconv"
	"strings"
	"testing"

	"example.com/dormouse/internal/gateway"
	"example.com/dormouse/internal/packet"
)

// newSender returns a function that stores a message, and waits until every session's
// queue has it. NATS tells them in turn, after it has acknowledged the message.
func newSender(t *testing.T, g *gateway.Gateway) func(*packet.Publish) {
	sender, watcher := dialLocal(t, g, clean("p")), dialLocal(t, g, clean("w")).subscribe(1, "mark/mark")
	return func(p *packet.Publish) {
		sender.store(p)
		sender.store(publish("mark/mark", 1, 1))
		watcher.send(ack(packet.TypePuback, watcher.wantTopic("mark/mark").ID))
	}
}

// collect pings, and returns the messages that come before the answer.
func (c local) collect() (got []*packet.Publish) {
	c.t.Helper()
	c.send(new(packet.Pingreq))
	for {
		p, ok := next[packet.Packet](c.wire).(*packet.Publish)
		if !ok {
			return got
		}
		got = append(got, &packet.Publish{ID: p.ID, Dup: p.Dup, Payload: bytes.Clone(p.Payload)}) // the reader reuses p
	}
}

// wantCollected fails unless the messages that come before a ping's answer have these payloads.
func (c local) wantCollected(want ...string) []*packet.Publish {
	c.t.Helper()
	got := c.collect()
	var payloads []string
	for _, p := range got {
		payloads = append(payloads, string(p.Payload))
	}
	if strings.Join(payloads, " ") != strings.Join(want, " ") {
		c.t.Fatalf("collected %.20q, want %q", payloads, want)
	}
	return got
}

func TestEmbeddedStartsWithWhatWasLeftUnacknowledged(t *testing.T) {
	for name, leave := range map[string]func(local){
		"a disconnect": local.leave,
		"a closed connection": func(c local) {
			check(c.t, c.conn.Close())
		},
		"a takeover": func(local) {},
	} {
		t.Run(name, func(t *testing.T) {
			g := start(t, gateway.Config{})
			store := newSender(t, g)
			c := dialLocal(t, g, kept("s")).subscribe(1, "+")
			store(message(1, "on"))
			store(publish("other", 1, 1))
			id := c.wantPayload("on").ID
			c.send(ack(packet.TypePuback, c.wantTopic("other").ID))
			c.wantCollected()
			want := []string{"on"}
			for i := range 3 {
				leave(c)
				want = append(want, strconv.Itoa(i))
				store(message(1, strconv.Itoa(i)))
				c = dialLocal(t, g, kept("s"))
				if again := c.wantCollected(want...)[0]; again.ID != id || !again.Dup {
					t.Fatalf("read %+v, want a copy of %d", again, id)
				}
			}
		})
	}
}

func TestEmbeddedKeepsOrderAndDupAcrossARestart(t *testing.T) {
	cfg := gateway.Config{StateDir: t.TempDir()}
	g := start(t, cfg)
	c, store := dialLocal(t, g, kept("s")).subscribe(1, "a"), newSender(t, g)
	store(message(1, "done"))
	store(message(1, "on"))
	c.send(ack(packet.TypePuback, c.wantPayload("done").ID))
	c.wantPayload("on")
	c.leave()
	store(message(1, "off"))
	check(t, g.Close())

	if got := dialLocal(t, start(t, cfg), kept("s")).wantCollected("on", "off"); !got[0].Dup || got[1].Dup {
		t.Errorf("read %+v and %+v, want DUP on the first alone", got[0], got[1])
	}
}

func TestEmbeddedAnswersAPingAfterWhatWaited(t *testing.T) {
	g := start(t, gateway.Config{})
	dialLocal(t, g, kept("s")).subscribe(2, "a", "b/#").leave()
	store := newSender(t, g)
	for range 10 {
		store(message(1, strings.Repeat("x", 16<<10)))
		store(publish("b/x", 1, 1))
		c := dialLocal(t, g, kept("s"))
		got := c.collect()
		if len(got) != 2 {
			t.Fatalf("%d messages came before the answer, want 2", len(got))
		}
		c.send(ack(packet.TypePuback, got[0].ID), ack(packet.TypePuback, got[1].ID))
		c.leave()
		c = dialLocal(t, g, kept("s"))
		c.wantCollected()
		c.leave()
	}
}
