package packet

import (
	"encoding/binary"
	"fmt"
	"slices"
)

// The property identifiers (section 2.2.2.2).
const (
	idPayloadIsText            = 0x01
	idMessageExpiry            = 0x02
	idContentType              = 0x03
	idResponseTopic            = 0x08
	idCorrelationData          = 0x09
	idSubscriptionID           = 0x0B
	idSessionExpiry            = 0x11
	idAssignedClientID         = 0x12
	idServerKeepAlive          = 0x13
	idAuthMethod               = 0x15
	idAuthData                 = 0x16
	idRequestProblemInfo       = 0x17
	idWillDelay                = 0x18
	idRequestResponseInfo      = 0x19
	idResponseInfo             = 0x1A
	idServerReference          = 0x1C
	idReasonString             = 0x1F
	idReceiveMaximum           = 0x21
	idTopicAliasMaximum        = 0x22
	idTopicAlias               = 0x23
	idMaximumQoS               = 0x24
	idRetainAvailable          = 0x25
	idUser                     = 0x26
	idMaximumPacketSize        = 0x27
	idWildcardsAvailable       = 0x28
	idSubscriptionIDsAvailable = 0x29
	idSharedAvailable          = 0x2A
)

// A propertySet has one bit for each identifier.
type propertySet uint64

// has is false for an identifier of 64 or more, whose bit is shifted out.
func (s propertySet) has(id byte) bool { return s&(1<<id) != 0 }

// The properties that each packet may carry.
const (
	inAny        propertySet = 1 << idUser
	inAck                    = inAny | 1<<idReasonString
	inAuth                   = inAck | 1<<idAuthMethod | 1<<idAuthData
	inSubscribe              = inAny | 1<<idSubscriptionID
	inDisconnect             = inAck | 1<<idSessionExpiry | 1<<idServerReference

	inMessage = inAny | 1<<idPayloadIsText | 1<<idMessageExpiry | 1<<idContentType | 1<<idResponseTopic | 1<<idCorrelationData
	inPublish = inMessage | 1<<idSubscriptionID | 1<<idTopicAlias
	inWill    = inMessage | 1<<idWillDelay

	inHandshake = inAny | 1<<idSessionExpiry | 1<<idAuthMethod | 1<<idAuthData |
		1<<idReceiveMaximum | 1<<idTopicAliasMaximum | 1<<idMaximumPacketSize
	inConnect = inHandshake | 1<<idRequestProblemInfo | 1<<idRequestResponseInfo
	inConnack = inHandshake | 1<<idAssignedClientID | 1<<idServerKeepAlive | 1<<idResponseInfo |
		1<<idServerReference | 1<<idReasonString | 1<<idMaximumQoS | 1<<idRetainAvailable |
		1<<idWildcardsAvailable | 1<<idSubscriptionIDsAvailable | 1<<idSharedAvailable
)

// zeroLooksAbsent holds the properties that may be sent as 0 or empty, and whose
// fields cannot tell that from absence.
const zeroLooksAbsent propertySet = 1<<idPayloadIsText | 1<<idContentType | 1<<idResponseTopic | 1<<idAssignedClientID |
	1<<idAuthMethod | 1<<idWillDelay | 1<<idRequestResponseInfo | 1<<idResponseInfo | 1<<idServerReference |
	1<<idReasonString | 1<<idTopicAliasMaximum

// size returns the encoded size of the properties, without their length.
func (p *Properties) size() int {
	w := propertyWriter{measure: true}
	p.write(&w)
	return w.size
}

// append appends the properties after their length, if v has properties.
func (p *Properties) append(b []byte, v Version) []byte {
	if v != V5 {
		return b
	}
	return p.appendSized(b, p.size())
}

func (p *Properties) appendSized(b []byte, size int) []byte {
	b = appendVarint(b, size)
	if size == 0 {
		return b
	}
	// Writing in place, and not appending through w, lets b stay on its caller's stack.
	b = slices.Grow(b, size)[:len(b)+size]
	p.write(&propertyWriter{out: b[len(b)-size:]})
	return b
}

func (p *Properties) write(w *propertyWriter) {
	w.zeros = p.zeros
	w.number(idPayloadIsText, p.PayloadIsText, 1, uint32(bit(p.PayloadIsText, 1)))
	w.number(idMessageExpiry, p.MessageExpiry.Set, 4, p.MessageExpiry.Value)
	w.text(idContentType, p.ContentType)
	w.text(idResponseTopic, p.ResponseTopic)
	w.data(idCorrelationData, p.CorrelationData)
	for _, id := range p.SubscriptionIDs {
		w.subscriptionID(id)
	}
	w.number(idSessionExpiry, p.SessionExpiry.Set, 4, p.SessionExpiry.Value)
	w.text(idAssignedClientID, p.AssignedClientID)
	w.number(idServerKeepAlive, p.ServerKeepAlive.Set, 2, uint32(p.ServerKeepAlive.Value))
	w.text(idAuthMethod, p.AuthMethod)
	w.data(idAuthData, p.AuthData)
	w.flag(idRequestProblemInfo, p.RequestProblemInfo)
	w.number(idWillDelay, p.WillDelay != 0, 4, p.WillDelay)
	w.number(idRequestResponseInfo, p.RequestResponseInfo, 1, uint32(bit(p.RequestResponseInfo, 1)))
	w.text(idResponseInfo, p.ResponseInfo)
	w.text(idServerReference, p.ServerReference)
	w.text(idReasonString, p.ReasonString)
	w.number(idReceiveMaximum, p.ReceiveMaximum != 0, 2, uint32(p.ReceiveMaximum))
	w.number(idTopicAliasMaximum, p.TopicAliasMaximum != 0, 2, uint32(p.TopicAliasMaximum))
	w.number(idTopicAlias, p.TopicAlias != 0, 2, uint32(p.TopicAlias))
	w.number(idMaximumQoS, p.MaximumQoS.Set, 1, uint32(p.MaximumQoS.Value))
	w.flag(idRetainAvailable, p.RetainAvailable)
	for _, u := range p.User {
		w.user(u)
	}
	w.number(idMaximumPacketSize, p.MaximumPacketSize != 0, 4, p.MaximumPacketSize)
	w.flag(idWildcardsAvailable, p.WildcardsAvailable)
	w.flag(idSubscriptionIDsAvailable, p.SubscriptionIDsAvailable)
	w.flag(idSharedAvailable, p.SharedAvailable)
}

// A propertyWriter measures properties or writes them, so that one list serves
// both and they cannot disagree. It passes over those that are absent.
type propertyWriter struct {
	measure bool
	size    int    // so far
	out     []byte // of the measured size, unless measuring
	zeros   propertySet
}

func (w *propertyWriter) number(id byte, present bool, width int, n uint32) {
	if present || w.zeros.has(id) {
		w.head(id, width, n)
	}
}

func (w *propertyWriter) flag(id byte, o Optional[bool]) {
	if o.Set {
		w.head(id, 1, uint32(bit(o.Value, 1)))
	}
}

func (w *propertyWriter) text(id byte, s string) {
	if s != "" || w.zeros.has(id) {
		writeField(w, id, s)
	}
}

func (w *propertyWriter) data(id byte, b []byte) {
	if b != nil {
		writeField(w, id, b)
	}
}

func (w *propertyWriter) subscriptionID(n uint32) {
	if !w.measure {
		w.out[w.size] = idSubscriptionID
		binary.PutUvarint(w.out[w.size+1:], uint64(n))
	}
	w.size += 1 + varintSize(int(n))
}

func (w *propertyWriter) user(u UserProperty) {
	writeField(w, idUser, u.Name)
	if !w.measure {
		appendField(w.out[:w.size], u.Value)
	}
	w.size += 2 + len(u.Value)
}

// head writes an identifier and a big-endian number of width bytes.
func (w *propertyWriter) head(id byte, width int, n uint32) {
	if !w.measure {
		w.out[w.size] = id
		for i := range width {
			w.out[w.size+width-i] = byte(n >> (8 * i))
		}
	}
	w.size += 1 + width
}

func writeField[T string | []byte](w *propertyWriter, id byte, field T) {
	w.head(id, 2, uint32(len(field)))
	if !w.measure {
		copy(w.out[w.size:], field)
	}
	w.size += len(field)
}

// properties decodes into p, which is empty, if the version has properties.
func (d *decoder) properties(p *Properties, allowed propertySet) {
	if d.version != V5 {
		return
	}
	block := d.take(d.varint())
	after := d.rest
	d.rest = block
	var seen propertySet
	for d.more() {
		id := d.uint8()
		repeats := id == idUser || id == idSubscriptionID && allowed == inPublish
		switch {
		case !allowed.has(id):
			d.fail(fmt.Sprintf("property 0x%02X does not belong here (section 2.2.2.2)", id))
		case seen.has(id) && !repeats:
			d.requireAs(ProtocolError, false, fmt.Sprintf("property 0x%02X appears twice (section 2.2.2.2)", id))
		default:
			d.property(p, id)
		}
		seen |= 1 << id
	}
	d.rest = after
}

func (d *decoder) property(p *Properties, id byte) {
	start := d.rest
	switch id {
	case idPayloadIsText:
		p.PayloadIsText = d.flag(id)
	case idMessageExpiry:
		p.MessageExpiry = Some(d.uint32())
	case idContentType:
		p.ContentType = d.text()
	case idResponseTopic:
		p.ResponseTopic = d.text()
		d.requireAs(ProtocolError, !hasWildcard(p.ResponseTopic), "wildcard in the response topic [MQTT-3.3.2-14]")
	case idCorrelationData:
		p.CorrelationData = d.data()
	case idSubscriptionID:
		n := uint32(d.varint())
		d.requireAs(ProtocolError, n != 0, "subscription id is 0 (section 3.8.2.1.2)")
		if d.keeps(len(p.SubscriptionIDs) < MaxListed, "over 1,024 subscription ids") {
			p.SubscriptionIDs = extend(p.SubscriptionIDs, d.recent.ids, n)
		}
	case idSessionExpiry:
		p.SessionExpiry = Some(d.uint32())
	case idAssignedClientID:
		p.AssignedClientID = d.text()
	case idServerKeepAlive:
		p.ServerKeepAlive = Some(d.uint16())
	case idAuthMethod:
		p.AuthMethod = d.text()
	case idAuthData:
		p.AuthData = d.data()
	case idRequestProblemInfo:
		p.RequestProblemInfo = Some(d.flag(id))
	case idWillDelay:
		p.WillDelay = d.uint32()
	case idRequestResponseInfo:
		p.RequestResponseInfo = d.flag(id)
	case idResponseInfo:
		p.ResponseInfo = d.text()
	case idServerReference:
		p.ServerReference = d.text()
	case idReasonString:
		p.ReasonString = d.text()
	case idReceiveMaximum:
		p.ReceiveMaximum = d.uint16()
		d.require(p.ReceiveMaximum != 0, "receive maximum is 0 (section 3.1.2.11.3)")
	case idTopicAliasMaximum:
		p.TopicAliasMaximum = d.uint16()
	case idTopicAlias:
		p.TopicAlias = d.uint16()
		d.requireAs(TopicAliasInvalid, p.TopicAlias != 0, "topic alias is 0 [MQTT-3.3.2-8]")
	case idMaximumQoS:
		p.MaximumQoS = Some(bit(d.flag(id), 1))
	case idRetainAvailable:
		p.RetainAvailable = Some(d.flag(id))
	case idUser:
		d.userProperty(p)
	case idMaximumPacketSize:
		p.MaximumPacketSize = d.uint32()
		d.require(p.MaximumPacketSize != 0, "maximum packet size is 0 (section 3.1.2.11.4)")
	case idWildcardsAvailable:
		p.WildcardsAvailable = Some(d.flag(id))
	case idSubscriptionIDsAvailable:
		p.SubscriptionIDsAvailable = Some(d.flag(id))
	case idSharedAvailable:
		p.SharedAvailable = Some(d.flag(id))
	}
	if zeroLooksAbsent.has(id) && !slices.ContainsFunc(start[:len(start)-len(d.rest)], func(b byte) bool { return b != 0 }) {
		p.zeros |= 1 << id
	}
}

// flag decodes a property that is 0 or 1.
func (d *decoder) flag(id byte) bool {
	n := d.uint8()
	if n > 1 {
		d.requireAs(ProtocolError, false, fmt.Sprintf("property 0x%02X is %d, not 0 or 1 (section 2.2.2.2)", id, n))
	}
	return n == 1
}
