package protocol

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"io"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"example.com/dormouse/internal/packet"
	"example.com/dormouse/persist"
	"example.com/dormouse/session/internal/route"
	"example.com/dormouse/session/internal/settings"
)

// connected returns a machine that is subscribed to everything and has sent CONNECT.
func connected(t *testing.T, p Peer, v packet.Version) *Machine {
	m := New(&settings.Client{Version: v, KeepAlive: time.Minute, AckTimeout: 10 * time.Second, MaxPacketSize: 1 << 10}, persist.SessionState{ClientID: "shed"})
	m.SetTime(time.Unix(1e9, 0))
	_, err := m.Subscribe(persist.Subscription{Filter: "#", QoS: 2}, ignore)
	must(t, err)
	m.Connect(p, met(v), Backlog{})
	m.Secured()
	return m
}

// met is what is remembered of a broker that has accepted a connection.
func met(v packet.Version) *route.Broker {
	return &route.Broker{Broker: persist.Broker{Flight: 1, Version: uint8(cmp.Or(v, packet.V5)), Limits: persist.Limits{Known: true, Receive: 10, QoS: 2, Retain: true}}}
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

var reading = persist.Message{Topic: "n", QoS: 1}

func ignore(context.Context, persist.Message) error { return nil }

// written takes the types of the packets that the machine has put on a stream.
func written(t *testing.T, c *conn, stream int) (types []packet.Type) {
	t.Helper()
	r := packet.NewReader(bytes.NewReader(c.streams[stream].out), c.version, 0)
	r.Notes = c.Gateway
	c.streams[stream].out = nil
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

func TestDisconnectIsSentThoughTheDataStreamsNeverDrain(t *testing.T) {
	m := connected(t, Peer{QUIC: true, Streams: 2}, packet.V5)
	m.Receive(control, &packet.Connack{})
	m.conn.sendUnanswered(1, &packet.Publish{Topic: "n"})
	by := m.now.Add(time.Second)
	for range 2 { // the owner repeats leave after every event
		m.Leave(by)
		m.now = m.Advance()
	}
	if got := written(t, m.conn, control); !slices.Contains(got, packet.TypeDisconnect) || m.conn.end != nil {
		t.Errorf("wrote %v and ended with %v, want DISCONNECT in time to leave", got, m.conn.end)
	}
}

func TestAReusedPacketIDOutlivesItsConnection(t *testing.T) {
	m := connected(t, Peer{Streams: 1}, packet.V5)
	m.Receive(control, &packet.Connack{})
	m.Receive(control, &packet.Publish{Topic: "a", QoS: 1, ID: 1})
	m.Receive(control, &packet.Publish{Topic: "b", QoS: 1, ID: 1})
	m.Disconnected(false)
	for _, topic := range []string{"a", "b"} {
		if a := m.Dispatch(); a == nil || a.Topic != topic {
			t.Fatalf("dispatched %v, want the message on %q", a, topic)
		}
		m.Handled(nil)
	}
}

func TestTheWaitForHeldMessagesStartsWhenTheBrokerIsReady(t *testing.T) {
	m := connected(t, Peer{Streams: 1}, packet.V311)
	m.Receive(control, &packet.Connack{SessionPresent: true})
	m.now = m.now.Add(time.Second)
	m.Receive(control, &packet.Pingresp{})
	if m.caughtUp() {
		t.Error("caught up as soon as a slow broker answered")
	}
	if m.now = m.now.Add(route.LongLook); !m.caughtUp() {
		t.Error("not caught up after the wait")
	}
}

func TestOwedUrgentReleasesGoFirst(t *testing.T) {
	m := connected(t, Peer{Streams: 1}, packet.V5)
	written(t, m.conn, control)
	m.Resume([]persist.ID{2, 3, 4, 5}) // odd IDs are urgent
	var want []byte
	for _, id := range []persist.ID{3, 5, 2, 4} {
		want = (&packet.Ack{Kind: packet.TypePubrel, ID: packetID(id)}).Append(want, m.conn.version)
	}
	if got := m.conn.streams[control].out; !bytes.Equal(got, want) {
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
		r.Notes, r.SkipLarge = c.Gateway, true
		p, err := r.Read()
		if err != nil {
			return nil
		}
		return p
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
	if f := c.unacked[id]; f != nil && kind > 7 {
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
		p := []Peer{{Streams: 1}, {QUIC: true, Streams: 3}, {QUIC: true, Gateway: true, Streams: 3}}[s.pick(3)]
		m := connected(t, p, []packet.Version{0, packet.V311, packet.V5}[s.pick(3)])
		var next persist.ID
		for len(s) > 0 {
			s.act(t, m, &next)
			if c := m.conn; c != nil {
				if due := m.Advance(); c.end == nil && !due.IsZero() && !due.After(m.now) {
					t.Fatalf("the next deadline, %v, has passed", due)
				}
				checkConn(t, c)
				if c.end != nil {
					m.Disconnected(false)
				}
			} else if s.pick(2) == 0 {
				m.Connect(p, new(route.Broker), Backlog{})
				m.Secured()
				next = 0
			}
		}
	})
}

// act makes one thing happen, as the owner would.
func (s *script) act(t *testing.T, m *Machine, next *persist.ID) {
	switch c, action := m.conn, s.pick(32); {
	case action < 4 && m.Inbox.Running != nil:
		m.Handled(slices.Repeat([]error{map[bool]error{true: io.EOF}[action == 0]}, max(1, len(m.Inbox.Running.Takers)))...)
	case action < 4:
		m.Dispatch()
	case action == 4:
		m.now, m.finishing = m.now.Add(time.Duration(s.pick(16))*time.Second), !m.finishing
	case action == 5:
		if _, err := m.Subscribe(persist.Subscription{Filter: s.topic()}, ignore); err != nil {
			t.Fatal(err)
		}
	case action == 6:
		if _, err := m.Unsubscribe(s.topic()); err != nil {
			t.Fatal(err)
		}
	case c == nil:
	case action == 7:
		m.Reconnect()
	case action == 8:
		m.StreamEnded(s.pick(len(c.streams)))
	case action == 9:
		m.qos0.push(qos0Message{Message: persist.Message{Topic: s.topic()}})
		m.offerQoS0()
	case action < 15:
		if m.offer(&persist.Record{ID: *next + 2, Message: persist.Message{Topic: s.topic(), QoS: uint8(1 + s.pick(2))}}) {
			*next += 2
		}
	default:
		if p := s.packet(c); p != nil {
			m.Receive(s.pick(len(c.streams)), p)
		}
	}
}

// checkConn fails unless the totals match what is unacknowledged, and all that was
// written is MQTT.
func checkConn(t *testing.T, c *conn) {
	load, qos2 := 0, 0
	for _, f := range c.unacked {
		load += f.size
		qos2 += int(f.QoS / 2)
	}
	if load != c.load || qos2 != c.qos2 {
		t.Fatalf("counted %d bytes and %d of QoS 2, with %d and %d unacknowledged", c.load, c.qos2, load, qos2)
	}
	for i := range c.streams {
		if types := written(t, c, i); i != control && slices.Contains(types, packet.TypeDisconnect) {
			t.Fatalf("DISCONNECT on stream %d", i)
		}
	}
}

func TestOnlyAPromptHangUpCountsAgainstAMessage(t *testing.T) {
	for delay, strikes := range map[time.Duration]uint8{time.Second: 1, 2 * time.Second: 0} {
		m := connected(t, Peer{Streams: 1}, packet.V311)
		m.Receive(control, &packet.Connack{})
		m.offer(&persist.Record{ID: 2, Message: persist.Message{Topic: "n", QoS: 1}})
		m.Advance()
		m.now = m.now.Add(delay)
		if m.StreamEnded(control); m.saved.Strikes != strikes {
			t.Errorf("a hang-up after %v left %d strikes, want %d", delay, m.saved.Strikes, strikes)
		}
	}
}

func (o *outgoing) awaits() packet.Type {
	switch {
	case o.released:
		return packet.TypePubcomp
	case o.QoS == 2:
		return packet.TypePubrec
	}
	return packet.TypePuback
}
