package modelbroker

import (
	"cmp"
	"slices"

	"example.com/dormouse/internal/packet"
)

// A Conn is the broker's end of a connection.
type Conn struct {
	// Pipelined is for the link to set, if other packets came with CONNECT.
	Pipelined bool
	Version   packet.Version

	b       *Broker
	write   func(stream int, p packet.Packet)
	closed  bool
	refused bool
	session *session // nil unless it was accepted
	client  string
	lasting bool // the session outlives the connection

	aliases    map[[2]int]string // by stream and alias
	unreleased map[uint16]bool   // QoS 2 messages that came on this connection
	window     int
	limit      uint32
	sent       uint64
	mayHandOut bool
}

// Dial opens a connection. The broker calls write with each packet, and with nil
// to end a stream. The end of stream 0 is the end of the connection.
func (b *Broker) Dial(write func(stream int, p packet.Packet)) *Conn {
	return &Conn{b: b, write: write, aliases: map[[2]int]string{}, unreleased: map[uint16]bool{}}
}

// Close hangs up.
func (c *Conn) Close() {
	if c.closed {
		return
	}
	c.closed = true
	if c.write(0, nil); c.session != nil && !c.lasting {
		delete(c.b.sessions, c.client)
	}
}

// Receive takes a packet, or nil for the end of a stream.
func (c *Conn) Receive(stream int, p packet.Packet) {
	if pub, ok := p.(*packet.Publish); ok && c.refused && c.b.MQTT5 == RefusesYetPasses && c.b.Access(pub) == Allowed {
		c.b.Forward(pub)
	}
	if c.closed {
		return
	}
	switch p := p.(type) {
	case nil:
		if stream == 0 {
			c.Close()
		} else {
			c.write(stream, nil)
		}
	case *packet.Note:
		if p.Kind == packet.NoteMark {
			c.write(stream, p)
		}
	case *packet.Connect:
		c.onConnect(p)
	case *packet.Publish:
		c.onPublish(stream, p)
	case *packet.Ack:
		c.onAck(stream, p)
	case *packet.Subscribe:
		c.unsubscribe(p.Filters[0].Filter)
		c.session.filters = append(c.session.filters, p.Filters[0])
		c.write(stream, &packet.Suback{ID: p.ID, Reasons: []packet.Reason{packet.Reason(p.Filters[0].QoS)}})
	case *packet.Unsubscribe:
		c.unsubscribe(p.Filters[0])
		c.write(stream, &packet.Unsuback{ID: p.ID, Reasons: []packet.Reason{packet.Success}})
	case *packet.Pingreq:
		c.note(packet.NoteSent, c.sent)
		c.write(0, &packet.Pingresp{})
	case *packet.Disconnect:
		c.Close()
	}
}

func (c *Conn) note(kind packet.NoteKind, value uint64) {
	if c.b.Gateway {
		c.write(0, &packet.Note{Kind: kind, Value: value})
	}
}

func (c *Conn) unsubscribe(filter string) {
	c.session.filters = slices.DeleteFunc(c.session.filters, func(f packet.Filter) bool { return f.Filter == filter })
}

func (c *Conn) onConnect(p *packet.Connect) {
	b, v5 := c.b, p.Version == packet.V5
	c.Version = p.Version
	switch {
	case b.Starting > 0:
		b.Starting--
		c.Close()
	case v5 && b.MQTT5 == HangsUp, c.Pipelined && b.HangsUpEarly:
		c.Close()
	case v5 && b.MQTT5 != Accepts:
		c.refused = true
		c.write(0, &packet.Connack{Reason: packet.UnsupportedVersion})
		c.Close()
	default:
		c.accept(p)
	}
}

func (c *Conn) accept(p *packet.Connect) {
	b := c.b
	b.HangUp()
	if b.conn = c; b.sessions == nil {
		b.sessions = map[string]*session{}
	}
	present := b.sessions[p.ClientID] != nil && !p.CleanStart
	if !present {
		b.sessions[p.ClientID] = &session{held: map[uint16]*packet.Publish{}}
	}
	c.client, c.session, c.lasting = p.ClientID, b.sessions[p.ClientID], !p.CleanStart
	c.window, c.limit = cmp.Or(b.SendWindow, int(p.Properties.ReceiveMaximum), 20), p.Properties.MaximumPacketSize
	c.note(packet.NoteWindow, 32)
	if b.Window > 1 && c.Version == packet.V311 {
		c.note(packet.NoteExactly, uint64(b.Window))
	}
	c.write(0, &packet.Connack{SessionPresent: present, Properties: packet.Properties{
		ReceiveMaximum: uint16(b.Window), TopicAliasMaximum: b.Aliases, MaximumPacketSize: b.PacketSize,
	}})
	c.deliver()
}

func (c *Conn) onPublish(stream int, p *packet.Publish) {
	b, s := c.b, c.session
	if key := [2]int{stream, int(p.Properties.TopicAlias)}; p.Topic != "" {
		c.aliases[key] = p.Topic
	} else if p.Topic = c.aliases[key]; p.Topic == "" {
		b.Breach("an unknown topic alias")
	}
	ack := &packet.Ack{Kind: packet.TypePuback, ID: p.ID}
	if p.QoS == 2 && !b.LacksQoS2 {
		ack.Kind = packet.TypePubrec
	}
	limited := b.Window > 0 && !b.Gateway && p.QoS > 0
	if limited && c.Version == packet.V5 && len(c.unreleased) >= b.Window {
		b.Breach("more messages than Receive Maximum")
	}
	if ack.Kind == packet.TypePubrec && s.held[p.ID] != nil { // MQTT 4.3.3 leaves no choice
		c.write(stream, ack)
		return
	}
	switch how := b.Access(p); {
	case how == BySilence:
		return
	case how == ByHangingUp, how != Allowed && c.Version == packet.V311:
		c.Close()
		return
	case how == AsTooFast:
		c.write(0, &packet.Disconnect{Reason: packet.RateTooHigh})
		c.Close()
		return
	case how == ByReason:
		ack.Reason = packet.NotAuthorized
	case how == AsBusy:
		ack.Reason = packet.QuotaExceeded
	case limited && c.Version == packet.V311 && len(s.held) >= b.Window:
	case ack.Kind == packet.TypePubrec:
		if s.held[p.ID], c.unreleased[p.ID] = p, true; !b.ForwardsAtPubrel {
			b.Forward(p)
		}
	default:
		b.Forward(p)
	}
	if p.QoS > 0 {
		c.write(stream, ack)
	}
}

func (c *Conn) onAck(stream int, a *packet.Ack) {
	s := c.session
	if a.Kind == packet.TypePubrel {
		done := &packet.Ack{Kind: packet.TypePubcomp, ID: a.ID}
		if p := s.held[a.ID]; p == nil {
			done.Reason = packet.PacketIDNotFound
		} else if c.b.ForwardsAtPubrel {
			c.b.Forward(p)
		}
		delete(s.held, a.ID)
		delete(c.unreleased, a.ID)
		c.write(stream, done)
		return
	}
	switch i := slices.IndexFunc(s.queue, func(d *delivery) bool { return d.ID == a.ID }); {
	case i < 0:
	case a.Kind == packet.TypePubrec:
		s.queue[i].released = true
		c.write(0, &packet.Ack{Kind: packet.TypePubrel, ID: a.ID})
	default:
		s.queue = slices.Delete(s.queue, i, i+1)
		c.deliver()
	}
}

// deliver sends what the client's window has room for.
func (c *Conn) deliver() {
	s := c.session
	for i := 0; i < min(len(s.queue), c.window) && !c.closed; i++ {
		d := s.queue[i]
		if d.on == c {
			continue
		}
		if c.b.Paced && !c.mayHandOut {
			return
		}
		if d.on = c; d.released {
			c.write(0, &packet.Ack{Kind: packet.TypePubrel, ID: d.ID})
			continue
		}
		if d.Dup = d.ID != 0; d.QoS > 0 && d.ID == 0 {
			s.lastID++
			d.ID = s.lastID
		}
		fits := c.limit == 0 || d.Size(c.Version) <= int(c.limit)
		if fits {
			c.sent, c.mayHandOut = c.sent+1, false
			c.write(0, &d.Publish)
		}
		if !fits || d.QoS == 0 {
			s.queue = slices.Delete(s.queue, i, i+1)
			i--
		}
	}
}

// Closed reports whether the broker has hung up.
func (c *Conn) Closed() bool { return c.closed }
