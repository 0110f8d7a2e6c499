package gateway_test

import (
	"archive/zip"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
	"time"

	"example.com/dormouse/internal/gateway"
	"example.com/dormouse/internal/packet"
)

// soon is well under the 30 s after which NATS itself repeats a message.
const soon = 10 * time.Second

// A local is a client on the embedded broker's own port.
type local struct {
	*wire
	conn    net.Conn
	connack *packet.Connack
}

func dialLocal(t *testing.T, g *gateway.Gateway, hello *packet.Connect) local {
	t.Helper()
	conn := must(net.Dial("tcp", g.BrokerAddr()))
	t.Cleanup(func() { conn.Close() })
	w := newWire(t, conn, conn, packet.V311)
	check(t, conn.SetReadDeadline(time.Now().Add(soon)))
	w.send(hello)
	return local{w, conn, next[*packet.Connack](w)}
}

func clean(id string) *packet.Connect { return connect(packet.V311, id) }
func kept(id string) *packet.Connect  { return &packet.Connect{Version: packet.V311, ClientID: id} }

func (c local) subscribe(qos uint8, names ...string) local {
	c.t.Helper()
	c.send(filters(qos, names...))
	next[*packet.Suback](c.wire)
	return c
}

func (c local) leave() {
	c.t.Helper()
	c.send(new(packet.Disconnect))
	c.wantEnd()
}

func (c local) store(p *packet.Publish) {
	c.t.Helper()
	c.send(p)
	c.wantAck(packet.TypePuback, p.ID)
}

func (c local) wantPayload(want string) *packet.Publish {
	c.t.Helper()
	got := next[*packet.Publish](c.wire)
	if string(got.Payload) != want {
		c.t.Fatalf("read %q on %s, want %q", got.Payload, got.Topic, want)
	}
	return got
}

func message(qos uint8, payload string) *packet.Publish {
	return &packet.Publish{Topic: "a", QoS: qos, ID: 1, Payload: []byte(payload)}
}

func awaitHealth(t *testing.T, g *gateway.Gateway, want int) {
	t.Helper()
	eventually(t, "health "+strconv.Itoa(want), func() bool { status, _ := get(t, g, "/healthz"); return status == want })
}

func TestEmbeddedKeepsLocalClientsFromNATS(t *testing.T) {
	g := start(t, gateway.Config{})
	dialLocal(t, g, kept("away")).subscribe(1, "a").leave()
	watcher := dialLocal(t, g, clean("watcher"))
	watcher.send(filters(0, "$JS/#", "$SYS/REQ/#", "_INBOX/#", "#", ">", "*/API/#", "+/API/#"))
	watcher.wantGranted(0x80, 0x80, 0x80, 0, 0, 0, 0)
	dialLocal(t, g, clean("p")).store(message(1, "kept"))

	var refused []local
	for i, topic := range natsTopics {
		hello := clean("")
		hello.Will = &packet.Will{Topic: topic}
		if got := dialLocal(t, g, hello).connack.Reason; got != packet.NotAuthorized {
			t.Errorf("a will on %s got %v", topic, got)
		}
		refused = append(refused, dialLocal(t, g, clean("")))
		refused[i].send(publish(topic, 1, 1))
	}
	for _, c := range refused {
		c.wantEnd()
	}
	dialLocal(t, g, kept("away")).wantPayload("kept")
	dialLocal(t, g, clean("")).send(publish("last", 0, 0))
	watcher.wantTopic("a")
	watcher.wantTopic("last")
}

func TestEmbeddedTakesNamesThatNATSDoesNot(t *testing.T) {
	g := start(t, gateway.Config{})
	topics := []string{"living room/will", "a/*", "a/>", "a.b/ /"}
	watcher := dialLocal(t, g, clean("pi.local")).subscribe(1, topics...)
	hello := clean("pi *")
	hello.Will = &packet.Will{Topic: topics[0], QoS: 1}
	c := dialLocal(t, g, hello)
	c.store(publish("a/other", 1, 1))
	c.store(publish("living\uFDD020room/will", 1, 1)) // how NATS is told of the first
	for _, topic := range topics[1:] {
		c.store(publish(topic, 1, 1))
		watcher.wantTopic(topic)
	}
	c.conn.Close()
	watcher.wantTopic(topics[0])
}

func TestEmbeddedSaysWhatItCannotDo(t *testing.T) {
	var log journal
	g := start(t, gateway.Config{Logger: log.logger(slog.LevelDebug)})
	dialLocal(t, g, connect(packet.V5, "five"))
	names := []string{"$share/g/a"}
	for i := range 32 {
		names = append(names, fmt.Sprintf("%d/#", i))
	}
	dialLocal(t, g, clean("many")).subscribe(1, names...)
	for _, want := range []string{"no MQTT 5", "no shared subscriptions", "63 filters", "filter=31/#", "--upstream"} {
		if !strings.Contains(log.String(), want) {
			t.Errorf("the log lacks %q:\n%s", want, &log)
		}
	}
}

func TestEmbeddedRefusesWhenFullAndRecovers(t *testing.T) {
	g := start(t, gateway.Config{MaxStore: 1 << 20})
	dialLocal(t, g, kept("away")).subscribe(1, "a").leave()
	large := strings.Repeat("x", 600<<10)
	c := dialLocal(t, g, clean("p"))
	c.store(message(1, large))
	c.store(message(1, large))
	c.send(message(2, "refused"))
	c.wantEnd()
	awaitHealth(t, g, http.StatusServiceUnavailable)

	c = dialLocal(t, g, kept("away"))
	for range 2 {
		c.send(ack(packet.TypePuback, c.wantPayload(large).ID))
	}
	awaitHealth(t, g, http.StatusOK)
	dialLocal(t, g, clean("p")).store(message(1, "again"))
	c.wantPayload("again")
}

func TestEmbeddedIsUnhealthyWithoutItsFolder(t *testing.T) {
	state := t.TempDir()
	g := start(t, gateway.Config{StateDir: state})
	dialLocal(t, g, clean("p")).store(publish("a", 1, 1))
	check(t, os.RemoveAll(filepath.Join(state, "broker")))
	if status, page := get(t, g, "/healthz"); status == http.StatusOK {
		t.Fatal(page)
	}
}

// consumers counts the queues that the embedded broker keeps on disk.
func consumers(state string) int {
	return len(must(filepath.Glob(filepath.Join(state, "broker/jetstream/$G/streams/$MQTT_msgs/obs/*"))))
}

func TestEmbeddedForgetsOnlyAbandonedSessions(t *testing.T) {
	state := t.TempDir()
	g := start(t, gateway.Config{StateDir: state, SessionExpiry: time.Second})
	present := dialLocal(t, g, kept("present")).subscribe(1, "a")
	dialLocal(t, g, kept("away")).subscribe(1, "a").leave()
	eventually(t, "the session to expire", func() bool { return consumers(state) == 1 })
	c := dialLocal(t, g, kept("away"))
	if c.connack.SessionPresent {
		t.Error("the session is still there")
	}
	c.store(publish("a", 1, 1))
	present.wantTopic("a")
}

// The sample was left by a gateway that was killed while a clean session was subscribed to "cmd/+".
func TestEmbeddedOpensTheStoreOfVersion1(t *testing.T) {
	state := t.TempDir()
	sample := must(zip.OpenReader("embedded/testdata/store-v1.zip"))
	defer sample.Close()
	check(t, os.CopyFS(state, sample))
	g := start(t, gateway.Config{StateDir: state})
	dialLocal(t, g, clean("new")).subscribe(0, "state/door").wantPayload("open")
	c := dialLocal(t, g, kept("barn:pi"))
	if !c.connack.SessionPresent {
		t.Fatal("the session is gone")
	}
	for _, want := range []string{"one", "two", "three"} {
		c.wantPayload(want)
	}
	eventually(t, "the clean session to go", func() bool { return consumers(state) == 2 })
}

func TestEmbeddedGivesRetainedMessagesToTheFirstSubscriber(t *testing.T) {
	const total = 500
	cfg := gateway.Config{StateDir: t.TempDir()}
	g := start(t, cfg)
	c := dialLocal(t, g, clean("p"))
	for i := range total {
		c.send(&packet.Publish{Topic: strconv.Itoa(i), Retain: true, Payload: make([]byte, 8<<10)})
	}
	c.leave()
	check(t, g.Close())

	conn := must(net.Dial("tcp", start(t, cfg).BrokerAddr()))
	defer conn.Close()
	w := newWire(t, conn, conn, packet.V311)
	w.send(clean("s"), filters(0, strconv.Itoa(total-1)), new(packet.Pingreq))
	next[*packet.Connack](w)
	w.wantGranted(0)
	next[*packet.Publish](w)
}

func TestEmbeddedDeliversABacklogInOrder(t *testing.T) {
	const total = 3000
	g := start(t, gateway.Config{})
	topics := []string{"a/x", "b/x"}
	dialLocal(t, g, kept("away")).subscribe(1, "a/#", "b/#").leave()
	c := dialLocal(t, g, clean("p"))
	check(t, c.conn.SetReadDeadline(time.Now().Add(patience)))
	for i := range total {
		c.send(&packet.Publish{Topic: topics[i%2], QoS: 1, ID: uint16(i + 1), Payload: []byte(strconv.Itoa(i / 2))})
		if i >= 100 {
			next[*packet.Ack](c.wire)
		}
	}
	for range 100 {
		next[*packet.Ack](c.wire)
	}

	next[*packet.Publish](dialLocal(t, g, kept("away")).wire) // a connection that acknowledges nothing
	c = dialLocal(t, g, kept("away"))
	got := map[string]int{}
	for got[topics[0]]+got[topics[1]] < total {
		p := next[*packet.Publish](c.wire)
		if n := must(strconv.Atoi(string(p.Payload))); n == got[p.Topic] {
			got[p.Topic]++
		} else if n > got[p.Topic] || !p.Dup {
			t.Fatalf("read %d on %s, want %d", n, p.Topic, got[p.Topic])
		}
		c.send(ack(packet.TypePuback, p.ID))
	}
}

func TestEmbeddedDropsAnUnreleasedMessageWithItsSession(t *testing.T) {
	g := start(t, gateway.Config{})
	watcher := dialLocal(t, g, clean("s")).subscribe(1, "a")
	for _, tc := range []struct {
		first, second *packet.Connect
		want          string
	}{{kept("a"), clean("a"), "new"}, {clean("b.c"), kept("b.c"), "new"}, {kept("d"), kept("d"), "old"}} {
		c := dialLocal(t, g, tc.first)
		c.send(message(2, "old"))
		c.wantAck(packet.TypePubrec, 1)
		c = dialLocal(t, g, tc.second)
		c.send(message(2, "new"))
		c.wantAck(packet.TypePubrec, 1)
		c.send(ack(packet.TypePubrel, 1))
		watcher.send(ack(packet.TypePuback, watcher.wantPayload(tc.want).ID))
	}
}
