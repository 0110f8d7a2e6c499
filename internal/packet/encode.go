package packet

import (
	"encoding/binary"
	"slices"
)

// The flags of PUBLISH (section 3.3.1).
const (
	publishRetain   = 0x01
	publishQoSShift = 1
	publishDup      = 0x08
)

// The flags of CONNECT (section 3.1.2.3).
const (
	connectReserved     = 0x01
	connectCleanStart   = 0x02
	connectWill         = 0x04
	connectWillQoSShift = 3
	connectWillRetain   = 0x20
	connectPassword     = 0x40
	connectUsername     = 0x80
)

// The options of a subscription, whose low two bits are its QoS (section 3.8.3.1).
const (
	optionNoLocal           = 0x04
	optionRetainAsPublished = 0x08
	optionHandlingShift     = 4
)

// Append implements [Packet].
func (p *Note) Append(b []byte, _ Version) []byte {
	b, body := begin(b, byte(p.Kind))
	return finish(binary.AppendUvarint(b, p.Value), body)
}

// Append implements [Packet]. It uses v only if the packet has no Version.
func (p *Connect) Append(b []byte, v Version) []byte {
	if p.Version != 0 {
		v = p.Version
	}
	// 3.1.1 has no password without a user name [MQTT-3.1.2-22].
	password := p.Password != nil && (v == V5 || p.Username != nil)
	flags := bit(p.CleanStart, connectCleanStart) | bit(p.Username != nil, connectUsername) | bit(password, connectPassword)
	if w := p.Will; w != nil {
		flags |= connectWill | w.QoS<<connectWillQoSShift | bit(w.Retain, connectWillRetain)
	}

	b, body := begin(b, TypeConnect.firstByte())
	b = appendField(b, "MQTT")
	b = append(b, byte(v), flags)
	b = binary.BigEndian.AppendUint16(b, p.KeepAlive)
	b = p.Properties.append(b, v)
	b = appendField(b, p.ClientID)
	if w := p.Will; w != nil {
		b = w.Properties.append(b, v)
		b = appendField(b, w.Topic)
		b = appendField(b, w.Payload)
	}
	if p.Username != nil {
		b = appendField(b, *p.Username)
	}
	if password {
		b = appendField(b, p.Password)
	}
	return finish(b, body)
}

// Append implements [Packet].
func (p *Connack) Append(b []byte, v Version) []byte {
	code := byte(p.Reason)
	if v != V5 {
		code = p.Reason.returnCode()
	}
	b, body := begin(b, TypeConnack.firstByte())
	b = append(b, bit(p.SessionPresent, 1), code)
	return finish(p.Properties.append(b, v), body)
}

// Size returns how many bytes Append adds.
func (p *Publish) Size(v Version) int {
	n, _ := p.lengths(v)
	return 1 + varintSize(n) + n
}

// lengths returns the lengths of the body and of the properties within it.
func (p *Publish) lengths(v Version) (body, properties int) {
	body = 2 + len(p.Topic) + len(p.Payload)
	if p.QoS > 0 {
		body += 2
	}
	if v == V5 {
		properties = p.Properties.size()
		body += varintSize(properties) + properties
	}
	return body, properties
}

// Append implements [Packet].
func (p *Publish) Append(b []byte, v Version) []byte {
	// The length is worked out first, so that the payload is copied only once.
	body, properties := p.lengths(v)
	b = slices.Grow(b, 1+varintSize(body)+body)
	return append(p.appendHead(b, v, body, properties), p.Payload...)
}

// AppendHead is Append without the payload, for a caller that writes that from
// where it lies.
func (p *Publish) AppendHead(b []byte, v Version) []byte {
	body, properties := p.lengths(v)
	return p.appendHead(b, v, body, properties)
}

func (p *Publish) appendHead(b []byte, v Version, body, properties int) []byte {
	b = append(b, TypePublish.firstByte()|bit(p.Dup, publishDup)|p.QoS<<publishQoSShift|bit(p.Retain, publishRetain))
	b = appendVarint(b, body)
	b = appendField(b, p.Topic)
	if p.QoS > 0 {
		b = binary.BigEndian.AppendUint16(b, p.ID)
	}
	if v == V5 {
		b = p.Properties.appendSized(b, properties)
	}
	return b
}

// Append implements [Packet].
func (p *Ack) Append(b []byte, v Version) []byte {
	b, body := begin(b, p.Kind.firstByte())
	b = binary.BigEndian.AppendUint16(b, p.ID)
	switch {
	case v != V5:
	case p.ReasonString != "" || len(p.User) > 0 || p.zeros != 0:
		properties := Properties{ReasonString: p.ReasonString, User: p.User, zeros: p.zeros}
		b = properties.append(append(b, byte(p.Reason)), v)
	case p.Reason != Success:
		b = append(b, byte(p.Reason))
	}
	return finish(b, body)
}

// Append implements [Packet].
func (p *Subscribe) Append(b []byte, v Version) []byte {
	b, body := beginWithID(b, v, TypeSubscribe, p.ID, &p.Properties)
	for _, f := range p.Filters {
		options := f.QoS
		if v == V5 {
			options |= bit(f.NoLocal, optionNoLocal) | bit(f.RetainAsPublished, optionRetainAsPublished) |
				f.RetainHandling<<optionHandlingShift
		}
		b = append(appendField(b, f.Filter), options)
	}
	return finish(b, body)
}

// Append implements [Packet].
func (p *Suback) Append(b []byte, v Version) []byte {
	b, body := beginWithID(b, v, TypeSuback, p.ID, &p.Properties)
	for _, r := range p.Reasons {
		if v != V5 && r.Failed() {
			r = UnspecifiedError
		}
		b = append(b, byte(r))
	}
	return finish(b, body)
}

// Append implements [Packet].
func (p *Unsubscribe) Append(b []byte, v Version) []byte {
	b, body := beginWithID(b, v, TypeUnsubscribe, p.ID, &p.Properties)
	for _, f := range p.Filters {
		b = appendField(b, f)
	}
	return finish(b, body)
}

// Append implements [Packet].
func (p *Unsuback) Append(b []byte, v Version) []byte {
	b, body := beginWithID(b, v, TypeUnsuback, p.ID, &p.Properties)
	if v == V5 {
		for _, r := range p.Reasons {
			b = append(b, byte(r))
		}
	}
	return finish(b, body)
}

// Append implements [Packet].
func (*Pingreq) Append(b []byte, _ Version) []byte { return append(b, TypePingreq.firstByte(), 0) }

// Append implements [Packet].
func (*Pingresp) Append(b []byte, _ Version) []byte { return append(b, TypePingresp.firstByte(), 0) }

// Append implements [Packet]. Under 3.1.1 every DISCONNECT discards the will,
// whatever the Reason: to fire it, close the connection without one.
func (p *Disconnect) Append(b []byte, v Version) []byte {
	b, body := begin(b, TypeDisconnect.firstByte())
	if v == V5 {
		// Success may be left out, but Eclipse Paho's Go client cannot read that.
		b = append(b, byte(p.Reason))
		if size := p.Properties.size(); size > 0 {
			b = p.Properties.appendSized(b, size)
		}
	}
	return finish(b, body)
}

// Append implements [Packet]. 3.1.1 has no AUTH, so there it adds nothing.
func (p *Auth) Append(b []byte, v Version) []byte {
	if v != V5 {
		return b
	}
	b, body := begin(b, TypeAuth.firstByte())
	if p.Reason != Success || p.Properties.size() > 0 {
		b = p.Properties.append(append(b, byte(p.Reason)), v)
	}
	return finish(b, body)
}

// begin appends a fixed header with one byte for the length, which finish fills
// in. It also returns where the body starts.
func begin(b []byte, first byte) ([]byte, int) {
	return append(b, first, 0), len(b) + 2
}

func beginWithID(b []byte, v Version, t Type, id uint16, properties *Properties) ([]byte, int) {
	b, body := begin(b, t.firstByte())
	return properties.append(binary.BigEndian.AppendUint16(b, id), v), body
}

// finish writes the length of b[body:] before it, moving it up if one byte is too few.
func finish(b []byte, body int) []byte {
	n := len(b) - body
	if extra := varintSize(n) - 1; extra > 0 {
		b = append(b, "\x00\x00\x00\x00"[:extra]...)
		copy(b[body+extra:], b[body:])
	}
	binary.PutUvarint(b[body-1:], uint64(n))
	return b
}

// appendField appends a string or binary data after its two-byte length.
func appendField[T string | []byte](b []byte, field T) []byte {
	return append(binary.BigEndian.AppendUint16(b, uint16(len(field))), field...)
}

// appendVarint appends a Variable Byte Integer (section 1.5.5), which is Go's
// unsigned varint held to four bytes.
func appendVarint(b []byte, n int) []byte { return binary.AppendUvarint(b, uint64(n)) }

func varintSize(n int) int {
	size := 1
	for ; n >= 0x80; n >>= 7 {
		size++
	}
	return size
}

// bit returns mask if on, and otherwise 0.
func bit(on bool, mask byte) byte {
	if on {
		return mask
	}
	return 0
}
