package persist

import (
	"time"

	"example.com/dormouse/internal/clock"
)

// A Message is an MQTT application message, to publish or as received.
// Expiry and the fields after it reach the other side only under MQTT 5.
type Message struct {
	// Topic is the topic name, such as "home/hall/temperature". It holds no
	// wildcard.
	Topic string
	// Payload is the content, up to 16 MiB. It may be empty.
	Payload []byte
	// QoS is 0 for at most once, 1 for at least once, or 2 for exactly once.
	QoS uint8
	// Retain asks the broker to keep the message for future subscribers to its
	// topic. On a received message it marks one that the broker had kept.
	Retain bool
	// Urgent lets the message overtake those queued on other topics. It never
	// overtakes one on its own topic. Receivers do not see it.
	Urgent bool
	// Expiry is how long the message stays worth delivering, time in the outbox
	// included; 0 is for ever. On a received message it is the time left.
	Expiry time.Duration
	// ContentType describes the payload, usually as a MIME type.
	ContentType string
	// ResponseTopic is where the receiver of a request should publish its reply.
	ResponseTopic string
	// CorrelationData is copied from a request to its reply, to pair them.
	CorrelationData []byte
	// Text declares that the payload is UTF-8.
	Text bool
	// Properties are MQTT user properties, in order. A name may repeat.
	Properties []Property
}

// A Property is a name and a value that travel with a message.
type Property struct{ Name, Value string }

// An ID names a record of the outbox. It is a sequence number shifted left by
// one, with the low bit set in the urgent queue; 0 names no record.
//
// Each queue numbers its records consecutively from a random start in 1..65535.
// No number is used twice, so after a torn write those that may have been used are skipped.
type ID uint64

// Seq is the record's number in its queue.
func (id ID) Seq() uint64 { return uint64(id >> 1) }

// Urgent reports whether the record is in the urgent queue.
func (id ID) Urgent() bool { return id&1 == 1 }

// A Record is a message in the outbox. It owns its memory, and its Expiry is
// the time that remains.
type Record struct {
	ID ID
	Message
	Sent bool // the broker may have it already
}

// since is the time known to have passed since then: 0 if that is unknown.
func (i instant) since(then instant) time.Duration {
	switch {
	case i.Boot != 0 && i.Boot == then.Boot:
		return max(0, i.Uptime-then.Uptime)
	case clock.Plausible(i.Wall) && clock.Plausible(then.Wall):
		return max(0, i.Wall.Sub(then.Wall))
	}
	return 0
}

const (
	flagRetain = 1 << iota
	flagUrgent
	flagText
)

func bitIf(set bool, bit uint8) uint8 {
	if set {
		return bit
	}
	return 0
}

// packMessage shares m's memory. It reads the clock only if m can expire.
func packMessage(m *Message, now func() instant) storedMessage {
	p := storedMessage{
		Topic:           m.Topic,
		Payload:         m.Payload,
		QoS:             m.QoS,
		Flags:           bitIf(m.Retain, flagRetain) | bitIf(m.Urgent, flagUrgent) | bitIf(m.Text, flagText),
		ContentType:     m.ContentType,
		ResponseTopic:   m.ResponseTopic,
		CorrelationData: m.CorrelationData,
		Properties:      m.Properties,
	}
	if m.Expiry > 0 {
		p.Expiry = &lifetime{Length: m.Expiry, Start: now()}
	}
	return p
}

// unpack gives the message with its whole lifetime.
func (p *storedMessage) unpack() Message {
	m := Message{
		Topic:           p.Topic,
		Payload:         orNil(p.Payload),
		QoS:             p.QoS,
		Retain:          p.Flags&flagRetain != 0,
		Urgent:          p.Flags&flagUrgent != 0,
		Text:            p.Flags&flagText != 0,
		ContentType:     p.ContentType,
		ResponseTopic:   p.ResponseTopic,
		CorrelationData: orNil(p.CorrelationData),
		Properties:      orNil(p.Properties),
	}
	if p.Expiry != nil {
		m.Expiry = p.Expiry.Length
	}
	return m
}
