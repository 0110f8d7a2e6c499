package session

import (
	"bytes"
	"context"
	"errors"
	"io"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"example.com/dormouse/internal/packet"
	"example.com/dormouse/persist"
)

// connected returns a machine that is subscribed to everything and has sent CONNECT.
func connected(t *testing.T, p peer, v Version) *machine {
	m := &machine{
		cfg: &Config{Version: v, KeepAlive: time.Minute, AckTimeout: 10 * time.Second, MaxPacketSize: 1 << 10},
		now: time.Unix(1e9, 0), saved: persist.SessionState{ClientID: "shed"},
		inbox: inbox{unacked: make(map[uint16]*arrival)},
	}
	if _, err := m.subscribe(persist.Subscription{Filter: "#", QoS: 2}, ignore); err != nil {
		t.Fatal(err)
	}
	m.connect(p, persist.Broker{}, false)
	return m
}

func ignore(context.Context, persist.Message) error { return nil }

// written takes the types of the packets that the machine has put on a lane.
func written(t *testing.T, c *conn, lane int) (types []packet.Type) {
	t.Helper()
	r := packet.NewReader(bytes.NewReader(c.lanes[lane].out), c.version, 0)
	r.Notes = c.gateway
	c.lanes[lane].out = nil
	for {
		p, err := r.Read()
		if errors.Is(err, io.EOF) {
			return types
		}
		if err != nil {
			t.Fatalf("the machine wrote a bad packet after %v: %v", types, err)
		}
		types = append(types, p.Type())
	}
}

func TestDisconnectIsSentThoughTheDataLanesNeverDrain(t *testing.T) {
	m := connected(t, peer{quic: true, lanes: 2}, MQTT5)
	m.receive(control, &packet.Connack{})
	m.conn.sendLoose(1, &packet.Publish{Topic: "n"})
	by := m.now.Add(time.Second)
	for range 2 { // the loop repeats leave after every event
		m.leave(by)
		m.now = m.advance()
	}
	if got := written(t, m.conn, control); !slices.Contains(got, packet.TypeDisconnect) || m.conn.end != nil {
		t.Errorf("wrote %v and ended with %v, want DISCONNECT in time to leave", got, m.conn.end)
	}
}

func TestAReusedPacketIDOutlivesItsConnection(t *testing.T) {
	m := connected(t, peer{lanes: 1}, MQTT5)
	m.receive(control, &packet.Connack{})
	m.receive(control, &packet.Publish{Topic: "a", QoS: 1, ID: 1})
	m.receive(control, &packet.Publish{Topic: "b", QoS: 1, ID: 1})
	m.disconnect()
	for _, topic := range []string{"a", "b"} {
		if a, _ := m.dispatch(); a == nil || a.Topic != topic {
			t.Fatalf("dispatched %v, want the message on %q", a, topic)
		}
		m.handled(true)
	}
}

func TestTheWaitForHeldMessagesStartsWhenTheBrokerIsReady(t *testing.T) {
	m := connected(t, peer{lanes: 1}, MQTT311)
	m.receive(control, &packet.Connack{SessionPresent: true})
	m.now = m.now.Add(time.Second)
	m.receive(control, &packet.Pingresp{})
	if m.caughtUp() {
		t.Error("caught up as soon as a slow broker answered")
	}
	if m.now = m.now.Add(linger311); !m.caughtUp() {
		t.Error("not caught up after the wait")
	}
}

func TestOwedUrgentReleasesGoFirst(t *testing.T) {
	m := connected(t, peer{lanes: 1}, MQTT5)
	written(t, m.conn, control)
	m.resume([]persist.ID{2, 3, 4, 5}) // odd IDs are urgent
	var want []byte
	for _, id := range []persist.ID{3, 5, 2, 4} {
		want = (&packet.Ack{Kind: packet.TypePubrel, ID: packetID(id)}).Append(want, m.conn.version)
	}
	if got := m.conn.lanes[control].out; !bytes.Equal(got, want) {
		t.Errorf("wrote %x, want %x", got, want)
	}
}

// A script is a fuzzer's input, read as choices.
type script []byte

func (s *script) take(n int) []byte {
	n = min(n, len(*s))
	b := (*s)[:n]
	*s = (*s)[n:]
	return b
}

func (s *script) pick(n int) int {
	if b := s.take(1); len(b) > 0 {
		return int(b[0]) % n
	}
	return 0
}

// packet returns something that a broker could send, or nil. Most are made
// from few ids and topics, so that they meet the machine's state.
func (s *script) packet(c *conn) packet.Packet {
	id := uint16(1 + s.pick(6))
	reason := []packet.Reason{packet.NotAuthorized, packet.ServerBusy, packet.UnspecifiedError, packet.PacketIDInUse, 15: 0}[s.pick(16)]
	kind := s.pick(12)
	switch {
	case kind == 0:
		r := packet.NewReader(bytes.NewReader(s.take(s.pick(32))), c.version, 1<<10)
		r.Notes, r.SkipLarge = c.gateway, true
		p, err := r.Read()
		if err != nil {
			return nil
		}
		return own(p)
	case !c.isAccepted():
		limits := packet.Properties{ReceiveMaximum: uint16(s.pick(4)), TopicAliasMaximum: uint16(s.pick(3))}
		if c.version == packet.V311 {
			limits = packet.Properties{}
		}
		return &packet.Connack{SessionPresent: id > 2, Reason: reason, Properties: limits}
	case kind == 1:
		return &packet.Pingresp{}
	case kind == 2:
		return &packet.Suback{ID: requestIDs + id, Reasons: []packet.Reason{reason}}
	case kind == 3:
		return &packet.Note{Kind: packet.NoteKind(id), Value: uint64(s.pick(4))}
	case kind < 7:
		p := &packet.Publish{Topic: s.topic(), QoS: uint8(s.pick(3)), Dup: s.pick(2) == 0}
		if p.Properties.TopicAlias = uint16(s.pick(maxAliases + 2)); p.QoS > 0 {
			p.ID = id
		}
		return p
	}
	if f := c.flights[id]; f != nil && kind > 7 {
		return &packet.Ack{Kind: f.awaits(), ID: id, Reason: reason}
	}
	return &packet.Ack{Kind: packet.TypePuback + packet.Type(s.pick(4)), ID: id}
}

func (s *script) topic() string { return []string{"a", "b", "c"}[s.pick(3)] }

// FuzzMachine plays a broker that sends anything at any time.
func FuzzMachine(f *testing.F) {
	random := rand.NewChaCha8([32]byte{})
	for range 200 {
		seed := make([]byte, 2000)
		_, _ = random.Read(seed) // never fails
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, input []byte) {
		s := script(input)
		p := []peer{{lanes: 1}, {quic: true, lanes: 3}, {quic: true, gateway: true, lanes: 3}}[s.pick(3)]
		m := connected(t, p, []Version{0, MQTT311, MQTT5}[s.pick(3)])
		var next persist.ID
		for len(s) > 0 {
			s.act(t, m, &next)
			if c := m.conn; c != nil {
				if due := m.advance(); c.end == nil && !due.IsZero() && !due.After(m.now) {
					t.Fatalf("the next deadline, %v, has passed", due)
				}
				checkConn(t, c)
				if c.end != nil {
					m.disconnect()
				}
			} else if s.pick(2) == 0 {
				m.connect(p, persist.Broker{}, false)
				next = 0
			}
		}
	})
}

// act makes one thing happen, as the loop would.
func (s *script) act(t *testing.T, m *machine, next *persist.ID) {
	switch c, action := m.conn, s.pick(32); {
	case action < 4 && m.inbox.running != nil:
		m.handled(action > 0)
	case action < 4:
		m.dispatch()
	case action == 4:
		m.now, m.sleepy = m.now.Add(time.Duration(s.pick(16))*time.Second), !m.sleepy
	case action == 5:
		if _, err := m.subscribe(persist.Subscription{Filter: s.topic()}, ignore); err != nil {
			t.Fatal(err)
		}
	case action == 6:
		if err := m.unsubscribe(s.topic()); err != nil {
			t.Fatal(err)
		}
	case c == nil:
	case action == 7:
		m.reconnect()
	case action == 8:
		m.onEnd(s.pick(len(c.lanes)))
	case action == 9:
		m.volatile.push(volatile{Message: persist.Message{Topic: s.topic()}})
		m.offerVolatile()
	case action < 15:
		if m.offer(&persist.Record{ID: *next + 2, Message: persist.Message{Topic: s.topic(), QoS: uint8(1 + s.pick(2))}}) {
			*next += 2
		}
	default:
		if p := s.packet(c); p != nil {
			m.receive(s.pick(len(c.lanes)), p)
		}
	}
}

// checkConn fails unless the totals match what is in flight, and all that was
// written is MQTT.
func checkConn(t *testing.T, c *conn) {
	load, qos2 := 0, 0
	for _, f := range c.flights {
		load += f.size
		qos2 += int(f.QoS / 2)
	}
	if load != c.load || qos2 != c.qos2 {
		t.Fatalf("counted %d bytes and %d of QoS 2, with %d and %d in flight", c.load, c.qos2, load, qos2)
	}
	for i := range c.lanes {
		if types := written(t, c, i); i != control && slices.Contains(types, packet.TypeDisconnect) {
			t.Fatalf("DISCONNECT on lane %d", i)
		}
	}
}

func TestOnlyAPromptHangUpCountsAgainstAMessage(t *testing.T) {
	for delay, strikes := range map[time.Duration]uint8{time.Second: 1, 2 * time.Second: 0} {
		m := connected(t, peer{lanes: 1}, MQTT311)
		m.receive(control, &packet.Connack{})
		m.offer(&persist.Record{ID: 2, Message: persist.Message{Topic: "n", QoS: 1}})
		m.advance()
		m.now = m.now.Add(delay)
		if m.onEnd(control); m.saved.Strikes != strikes {
			t.Errorf("a hang-up after %v left %d strikes, want %d", delay, m.saved.Strikes, strikes)
		}
	}
}
