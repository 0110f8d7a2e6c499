package session

import (
	"bytes"
	"errors"
	"io"
	"slices"
	"time"

	"example.com/dormouse/internal/lab/modelbroker"
	"example.com/dormouse/internal/packet"
	"example.com/dormouse/session/internal/protocol"
)

// A simLink is one connection. Each stream keeps its order, and streams overtake
// one another, though never CONNECT or CONNACK.
type simLink struct {
	*sim
	number   int
	far      *modelbroker.Conn
	up, down simLane
	secureAt time.Time // zero once the handshake is over
	refused  bool      // the server will not read the early data
	silent   bool      // nothing gets through, and neither end is told
	unheard  bool      // the client has written since then
	lastSent *simMessage
	unacked  map[uint16]*simCommand
	stale    bool // the broker has lost its sessions since the dial
}

// A simLane is one direction of a link.
type simLane struct {
	transit []simPacket // by time of arrival
	last    [simStreams]time.Time
	opened  time.Time // when CONNECT or CONNACK arrives
	bytes   bytes.Buffer
	reader  *packet.Reader
}

type simPacket struct {
	at     time.Time
	stream int
	packet packet.Packet // nil ends the stream
}

func (s *sim) newLink() *simLink {
	s.dials++
	l := &simLink{sim: s, number: s.dials, unacked: map[uint16]*simCommand{}}
	l.far = s.broker.Dial(l.fromBroker)
	l.up.reader = packet.NewReader(&l.up.bytes, 0, 0)
	l.down.reader = packet.NewReader(&l.down.bytes, 0, simMaxPacket)
	l.up.reader.Notes = s.Quirks.Gateway
	l.down.reader.Notes, l.down.reader.SkipLarge, l.down.reader.Lenient = s.Quirks.Gateway, true, true
	return l
}

func (l *simLink) fromClient(w protocol.Write) {
	l.unheard = l.silent
	if l.carry(&l.up, w.Stream, w.Data); w.Fin {
		l.put(&l.up, w.Stream, nil)
	}
}

func (l *simLink) fromBroker(stream int, p packet.Packet) {
	if p == nil {
		l.put(&l.down, stream, nil)
		return
	}
	l.down.reader.Version = l.far.Version
	l.carry(&l.down, stream, p.Append(nil, l.far.Version))
}

// carry decodes whole packets as their receiver would, and sends them on their way.
func (l *simLink) carry(lane *simLane, stream int, data []byte) {
	for lane.bytes.Write(data); lane.bytes.Len()+lane.reader.Buffered() > 0; {
		p, err := lane.reader.Read()
		if errors.Is(err, io.EOF) { // it was the rest of one that is too large
			return
		} else if err != nil {
			l.failf("wire", "a packet cannot be read: %v", err)
			return
		}
		switch v := p.(type) {
		case *packet.Publish:
			if p = v.Clone(); lane == &l.up {
				l.lastSent = l.messages[simNumber(v.Payload)]
			}
		case *packet.Ack:
			if p = new(*v); lane == &l.up && (v.Kind == packet.TypePuback || v.Kind == packet.TypePubrec) {
				l.onAcknowledged(v.ID)
			}
		case *packet.Connack:
			if !v.Reason.Failed() {
				l.lastAccepted, l.version = l.number, l.far.Version
			}
		}
		l.put(lane, stream, p)
	}
}

func (l *simLink) put(lane *simLane, stream int, p packet.Packet) {
	if l.silent || l.refused {
		return
	}
	at := l.now.Add(l.Latency + time.Duration(l.chance.Int64N(int64(l.Latency/2))))
	earliest := []time.Time{at, lane.last[stream], lane.opened}
	if lane == &l.down {
		earliest = append(earliest, l.secureAt)
		if p == nil && stream == 0 {
			earliest = append(earliest, lane.last[:]...)
		}
	}
	at = slices.MaxFunc(earliest, time.Time.Compare).Add(l.Latency / 50)
	if lane.last[stream] = at; p != nil && (p.Type() == packet.TypeConnect || p.Type() == packet.TypeConnack) {
		lane.opened = at
	}
	i := len(lane.transit)
	for i > 0 && lane.transit[i-1].at.After(at) {
		i--
	}
	lane.transit = slices.Insert(lane.transit, i, simPacket{at, stream, p})
}

// cut loses all that is in transit, and all that follows.
func (l *simLink) cut() {
	l.unheard = l.unheard || len(l.up.transit)+len(l.down.transit) > 0
	l.silent, l.up.transit, l.down.transit = true, nil, nil
}

func (lane *simLane) due() time.Time {
	if len(lane.transit) == 0 {
		return time.Time{}
	}
	return lane.transit[0].at
}

func (lane *simLane) take(now time.Time) (p simPacket, ok bool) {
	if ok = len(lane.transit) > 0 && !lane.transit[0].at.After(now); ok {
		p, lane.transit = lane.transit[0], lane.transit[1:]
	}
	return p, ok
}

// reachBroker gives the broker what has arrived by now.
func (l *simLink) reachBroker() {
	for p, ok := l.up.take(l.now); ok; p, ok = l.up.take(l.now) {
		l.tracePacket("->", p)
		// MQTT cannot tell a dead connection's late CONNECT from a new one, and lets it
		// take over the session. So connections do not overtake one another here.
		if _, ok := p.packet.(*packet.Connect); ok {
			if l.number < l.newestLink {
				l.cut()
				return
			}
			l.newestLink = l.number
		}
		l.far.Pipelined = len(l.up.transit) > 0
		l.far.Receive(p.stream, p.packet)
	}
}
