package packet

// The properties by the form of their value (section 2.2.2.2).
const (
	ofOneByte propertySet = 1<<idPayloadIsText | 1<<idRequestProblemInfo | 1<<idRequestResponseInfo | 1<<idMaximumQoS |
		1<<idRetainAvailable | 1<<idWildcardsAvailable | 1<<idSubscriptionIDsAvailable | 1<<idSharedAvailable
	ofTwoBytes  propertySet = 1<<idServerKeepAlive | 1<<idReceiveMaximum | 1<<idTopicAliasMaximum | 1<<idTopicAlias
	ofFourBytes propertySet = 1<<idMessageExpiry | 1<<idSessionExpiry | 1<<idWillDelay | 1<<idMaximumPacketSize
	ofOneField  propertySet = 1<<idContentType | 1<<idResponseTopic | 1<<idCorrelationData | 1<<idAssignedClientID |
		1<<idAuthMethod | 1<<idAuthData | 1<<idResponseInfo | 1<<idServerReference | 1<<idReasonString
)

// salvage decodes what it can of a PUBLISH that the strict decoder has refused.
// It leaves a fault only if the message cannot be acknowledged.
func (d *decoder) salvage(p *Publish, first byte) {
	d.salvageHead(p, first)
	if p.Skipped || d.fault != "" {
		return
	}
	var properties Properties
	rest := *d
	if d.version == V5 {
		block := rest
		block.rest = rest.take(rest.paddedVarint())
		properties = block.salvageProperties()
	}
	if p.Skipped = rest.fault != "" || p.Topic == "" && properties.TopicAlias == 0; !p.Skipped {
		p.Properties, p.Payload = properties, rest.rest
	}
}

// salvageHead replaces p with the flags, the id and the topic. Without a usable
// topic, p is Skipped.
func (d *decoder) salvageHead(p *Publish, first byte) {
	qos := first >> publishQoSShift & 3
	*p = Publish{QoS: qos, Dup: qos > 0 && first&publishDup != 0, Retain: first&publishRetain != 0}
	d.require(qos <= 2, "QoS is 3 [MQTT-3.3.1-4]")
	field := *d
	topic := field.topic()
	if p.Skipped = field.fault != ""; !p.Skipped {
		p.Topic = topic
	}
	if qos > 0 || !p.Skipped {
		d.data()
	}
	if qos > 0 {
		p.ID = d.id()
	}
}

// salvageProperties returns the good properties of a block, and of a repeated one
// the first. It stops at one whose end it cannot find.
func (d *decoder) salvageProperties() (kept Properties) {
	var seen propertySet
	for d.more() {
		id := d.uint8()
		value, with := *d, kept
		d.skipProperty(id)
		if d.fault != "" || !inPublish.has(id) || seen.has(id) && id != idUser && id != idSubscriptionID {
			continue
		}
		if value.property(&with, id); value.fault == "" {
			kept, seen, d.userBytes = with, seen|1<<id, value.userBytes
		}
	}
	return kept
}

func (d *decoder) skipProperty(id byte) {
	switch {
	case ofOneByte.has(id):
		d.take(1)
	case ofTwoBytes.has(id):
		d.take(2)
	case ofFourBytes.has(id):
		d.take(4)
	case ofOneField.has(id):
		d.data()
	case id == idUser:
		d.data()
		d.data()
	case id == idSubscriptionID:
		d.paddedVarint()
	default:
		d.fail("an unknown property (section 2.2.2.2)")
	}
}

// paddedVarint allows a variable integer that is longer than it need be.
func (d *decoder) paddedVarint() int {
	n, size := parseVarint(d.rest)
	d.require(size > 0, "a variable integer is cut short or over four bytes (section 1.5.5)")
	d.take(max(size, 0))
	return n
}
