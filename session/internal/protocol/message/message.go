// Package message turns a stored message into its packet, and back.
package message

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"time"
	"unicode/utf8"

	"example.com/dormouse/internal/packet"
	"example.com/dormouse/persist"
)

// Check refuses what no broker could take, so that it is never stored.
func Check(m *persist.Message, limit int) error {
	if err := packet.CheckTopic(m.Topic); err != nil {
		return err
	}
	if m.ResponseTopic != "" {
		if err := packet.CheckTopic(m.ResponseTopic); err != nil {
			return fmt.Errorf("response topic: %w", err)
		}
	}
	if err := packet.CheckString(m.ContentType); err != nil {
		return fmt.Errorf("content type: %w", err)
	}
	for _, p := range m.Properties {
		if err := cmp.Or(packet.CheckString(p.Name), packet.CheckString(p.Value)); err != nil {
			return fmt.Errorf("property %.40q: %w", p.Name, err)
		}
	}
	p := ToPublish(m)
	switch size := p.Size(packet.V5); {
	case m.QoS > 2:
		return fmt.Errorf("QoS %d: use 0, 1 or 2", m.QoS)
	case m.Expiry < 0:
		return fmt.Errorf("expiry %v is negative: use 0 for none", m.Expiry)
	case len(m.CorrelationData) > math.MaxUint16:
		return errors.New("correlation data is over 65535 bytes")
	case !p.Properties.UserFits():
		return fmt.Errorf("the limit is %d properties, of 1 MiB in all: put the rest in the payload", packet.MaxListed)
	case m.Text && !utf8.Valid(m.Payload):
		return errors.New("the payload is marked as text but is not UTF-8")
	case size > limit:
		return fmt.Errorf("the message takes %d bytes and the limit is %d: split it", size, limit)
	}
	return nil
}

// ToPublish returns the packet for m, sharing its memory.
func ToPublish(m *persist.Message) packet.Publish {
	p := packet.Publish{
		Topic: m.Topic, Payload: m.Payload, QoS: m.QoS, Retain: m.Retain,
		Properties: packet.Properties{
			PayloadIsText:   m.Text,
			ContentType:     m.ContentType,
			ResponseTopic:   m.ResponseTopic,
			CorrelationData: m.CorrelationData,
		},
	}
	if m.Expiry > 0 {
		p.Properties.MessageExpiry = packet.Some(Seconds(m.Expiry))
	}
	p.Properties.User = User(m.Properties)
	return p
}

// User returns properties as a packet has them.
func User(properties []persist.Property) (user []packet.UserProperty) {
	for _, u := range properties {
		user = append(user, packet.UserProperty(u))
	}
	return user
}

// FromPublish returns the message in p, sharing its memory.
func FromPublish(p *packet.Publish) persist.Message {
	m := persist.Message{
		Topic: p.Topic, Payload: p.Payload, QoS: p.QoS, Retain: p.Retain,
		Expiry:          time.Duration(p.Properties.MessageExpiry.Value) * time.Second,
		Text:            p.Properties.PayloadIsText,
		ContentType:     p.Properties.ContentType,
		ResponseTopic:   p.Properties.ResponseTopic,
		CorrelationData: p.Properties.CorrelationData,
	}
	for _, u := range p.Properties.User {
		m.Properties = append(m.Properties, persist.Property(u))
	}
	return m
}

// Clone returns a copy of m that shares none of its memory.
func Clone(m *persist.Message) persist.Message {
	p := ToPublish(m)
	clone := FromPublish(p.Clone())
	clone.Expiry, clone.Urgent = m.Expiry, m.Urgent
	return clone
}

// Seconds rounds d up to what an MQTT property can hold.
func Seconds(d time.Duration) uint32 {
	if d >= math.MaxUint32*time.Second {
		return math.MaxUint32
	}
	return uint32((d + time.Second - 1) / time.Second)
}

// ToWill returns the will that is m, or nil if m is.
func ToWill(m *persist.Message, delay uint32) *packet.Will {
	if m == nil {
		return nil
	}
	w := ToPublish(m)
	w.Properties.WillDelay = delay
	return &packet.Will{Topic: w.Topic, Payload: w.Payload, QoS: w.QoS, Retain: w.Retain, Properties: w.Properties}
}
