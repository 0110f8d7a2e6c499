package packet

import (
	"encoding/binary"
	"fmt"
)

// Clause and section numbers are those of MQTT 5 unless they say 3.1.1.

// owned decodes the packets that own their memory, except CONNECT.
func (d *decoder) owned(first byte) Packet {
	switch Type(first >> 4) {
	case TypeNote:
		return d.note(NoteKind(first))
	case TypeConnack:
		return d.connack()
	case TypeSubscribe:
		return d.subscribe()
	case TypeSuback:
		return d.suback()
	case TypeUnsubscribe:
		return d.unsubscribe()
	case TypeUnsuback:
		return d.unsuback()
	case TypePingreq:
		return &Pingreq{}
	case TypePingresp:
		return &Pingresp{}
	case TypeDisconnect:
		p := new(Disconnect)
		p.Reason = d.outcome(&p.Properties, inDisconnect)
		return p
	default:
		p := new(Auth)
		p.Reason = d.outcome(&p.Properties, inAuth)
		return p
	}
}

func (d *decoder) note(kind NoteKind) *Note {
	value, size := binary.Uvarint(d.rest)
	d.require(size > 0, "the value is not a varint")
	d.take(max(size, 0))
	return &Note{Kind: kind, Value: value}
}

// connect decodes in the packet's own version, which it leaves in d. Its only
// error is ErrVersion; faults stay in d.
func (d *decoder) connect() (*Connect, error) {
	name, level := d.text(), Version(d.uint8())
	d.require(name == "MQTT" || name == "MQIsdp", "the protocol name is not MQTT [MQTT-3.1.2-1]")
	switch {
	case d.fault != "":
		return nil, nil
	case name != "MQTT":
		return nil, fmt.Errorf("%w 3.1: use 5 or 3.1.1", ErrVersion)
	case level != V5 && level != V311:
		return nil, fmt.Errorf("%w (%v): use 5 or 3.1.1", ErrVersion, level)
	}
	d.version = level

	flags := d.uint8()
	d.require(flags&connectReserved == 0, "the reserved flag is set [MQTT-3.1.2-3]")
	p := &Connect{Version: level, CleanStart: flags&connectCleanStart != 0, KeepAlive: d.uint16()}
	d.properties(&p.Properties, inConnect)
	d.require(p.Properties.AuthData == nil || p.Properties.AuthMethod != "",
		"authentication data without a method (section 3.1.2.11.10)")
	p.ClientID = d.text()

	qos, retain := flags>>connectWillQoSShift&3, flags&connectWillRetain != 0
	if flags&connectWill != 0 {
		p.Will = d.will(qos, retain)
	} else {
		d.require(qos == 0 && !retain, "will QoS or retain without a will [MQTT-3.1.2-11, MQTT-3.1.2-13]")
	}
	if flags&connectUsername != 0 {
		p.Username = new(d.text())
	}
	if flags&connectPassword != 0 {
		d.require(level == V5 || p.Username != nil, "a password without a user name [3.1.1, MQTT-3.1.2-22]")
		p.Password = d.data()
	}
	return p, nil
}

func (d *decoder) will(qos uint8, retain bool) *Will {
	d.require(qos <= 2, "will QoS is 3 [MQTT-3.1.2-12]")
	w := &Will{QoS: qos, Retain: retain}
	d.properties(&w.Properties, inWill)
	w.Topic = d.topic()
	d.require(w.Topic != "", "the will topic is empty [MQTT-4.7.3-1]")
	w.Payload = d.data()
	return w
}

func (d *decoder) connack() *Connack {
	flags, code := d.uint8(), d.uint8()
	d.require(flags <= 1, "a reserved flag is set [MQTT-3.2.2-1]")
	d.require(flags == 0 || code == 0, "a refusal with a session present [MQTT-3.2.2-6]")
	p := &Connack{SessionPresent: flags == 1, Reason: Reason(code)}
	// A server that knows only 3.1.1 refuses an MQTT 5 client in 3.1.1.
	switch old := d.version != V5 || code != 0 && !d.more(); {
	case !old:
		d.require(p.Reason == Success || p.Reason.Failed(), "the reason is neither success nor failure [MQTT-3.2.2-8]")
		d.properties(&p.Properties, inConnack)
	case int(code) < len(returnCodes):
		p.Reason = returnCodes[code]
	default:
		d.fail(fmt.Sprintf("unknown return code 0x%02X (3.1.1, section 3.2.2.3)", code))
	}
	return p
}

// publishHead decodes the flags, topic and id into p, which is empty.
func (d *decoder) publishHead(p *Publish, first byte) {
	p.QoS, p.Dup, p.Retain = first>>publishQoSShift&3, first&publishDup != 0, first&publishRetain != 0
	d.require(p.QoS <= 2, "QoS is 3 [MQTT-3.3.1-4]")
	d.require(p.QoS > 0 || !p.Dup, "DUP is set at QoS 0 [MQTT-3.3.1-2]")
	p.Topic = d.topic()
	if p.QoS > 0 {
		p.ID = d.id()
	}
}

func (d *decoder) publish(p *Publish, first byte) {
	d.publishHead(p, first)
	before := len(d.rest)
	d.properties(&p.Properties, inPublish)
	if before-len(d.rest) <= maxRecent {
		d.recent.addLists(&p.Properties)
	}
	d.requireAs(ProtocolError, p.Topic != "" || p.Properties.TopicAlias != 0, "the topic is empty and has no alias (section 3.3.2.1)")
	p.Payload = d.take(len(d.rest))
}

func (d *decoder) ack(p *Ack, kind Type) {
	*p = Ack{Kind: kind, ID: d.id()}
	if d.more() {
		var properties Properties
		p.Reason = d.outcome(&properties, inAck)
		p.ReasonString, p.User, p.zeros = properties.ReasonString, properties.User, properties.zeros
	}
}

// outcome decodes the reason and the properties that end a packet. MQTT 5 lets a
// sender leave out the second or both (sections 3.4.2.1 and 3.14.2.1).
func (d *decoder) outcome(properties *Properties, allowed propertySet) Reason {
	if d.version != V5 || !d.more() {
		return Success
	}
	reason := Reason(d.uint8())
	if d.more() {
		d.properties(properties, allowed)
	}
	return reason
}

func (d *decoder) subscribe() *Subscribe {
	p := &Subscribe{ID: d.id()}
	d.properties(&p.Properties, inSubscribe)
	d.requireAs(ProtocolError, d.more(), "no filter [MQTT-3.8.3-2]")
	for d.more() {
		d.roomForFilter(len(p.Filters))
		filter, options := d.filter(), d.uint8()
		f := Filter{
			Filter:            filter,
			QoS:               options & 3,
			NoLocal:           options&optionNoLocal != 0,
			RetainAsPublished: options&optionRetainAsPublished != 0,
			RetainHandling:    options >> optionHandlingShift & 3,
		}
		d.require(options>>6 == 0 && (d.version == V5 || options == f.QoS), "a reserved option is set [MQTT-3.8.3-5]")
		d.requireAs(ProtocolError, f.QoS <= 2 && f.RetainHandling <= 2, "QoS or retain handling is 3 (section 3.8.3.1)")
		d.requireAs(ProtocolError, !f.NoLocal || !isShared(filter), "no-local on a shared subscription [MQTT-3.8.3-4]")
		p.Filters = append(p.Filters, f)
	}
	return p
}

func (d *decoder) suback() *Suback {
	p := &Suback{ID: d.id()}
	d.properties(&p.Properties, inAck)
	p.Reasons = d.reasons()
	for _, r := range p.Reasons {
		d.require(r <= 2 || r == UnspecifiedError || r.Failed() && d.version == V5,
			"a reason is neither a QoS nor a failure [MQTT-3.9.3-2]")
	}
	return p
}

func (d *decoder) unsubscribe() *Unsubscribe {
	p := &Unsubscribe{ID: d.id()}
	d.properties(&p.Properties, inAny)
	d.requireAs(ProtocolError, d.more(), "no filter [MQTT-3.10.3-2]")
	for d.more() {
		d.roomForFilter(len(p.Filters))
		p.Filters = append(p.Filters, d.filter())
	}
	return p
}

func (d *decoder) unsuback() *Unsuback {
	p := &Unsuback{ID: d.id()}
	if d.version == V5 {
		d.properties(&p.Properties, inAck)
		p.Reasons = d.reasons()
	}
	return p
}

func (d *decoder) reasons() []Reason {
	d.require(d.more(), "no reason code (sections 3.9.3 and 3.11.3)")
	reasons := make([]Reason, len(d.rest))
	for i, code := range d.take(len(d.rest)) {
		reasons[i] = Reason(code)
	}
	return reasons
}

func (d *decoder) topic() string {
	topic := d.text()
	d.requireAs(TopicInvalid, !hasWildcard(topic), "wildcard in the topic [MQTT-3.3.2-2]")
	return topic
}

func (d *decoder) filter() string {
	filter := d.text()
	d.require(filter != "", "a filter is empty [MQTT-4.7.3-1]")
	d.require(checkWildcards(filter) == nil, "a wildcard is out of place [MQTT-4.7.1-1, MQTT-4.7.1-2]")
	d.require(d.version != V5 || checkShare(filter) == nil, "a shared subscription lacks a plain group or a filter [MQTT-4.8.2-2]")
	return filter
}
