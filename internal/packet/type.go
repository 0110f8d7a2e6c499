package packet

import (
	"bytes"
	"slices"
	"strconv"
)

// String returns the version as people write it: "5" or "3.1.1".
func (v Version) String() string {
	switch v {
	case V5:
		return "5"
	case V311:
		return "3.1.1"
	default:
		return "level " + strconv.Itoa(int(v))
	}
}

var typeNames = [...]string{
	"note", "CONNECT", "CONNACK", "PUBLISH", "PUBACK", "PUBREC", "PUBREL", "PUBCOMP",
	"SUBSCRIBE", "SUBACK", "UNSUBSCRIBE", "UNSUBACK", "PINGREQ", "PINGRESP", "DISCONNECT", "AUTH",
}

// String returns the specification's name for the type.
func (t Type) String() string {
	if int(t) < len(typeNames) {
		return typeNames[t]
	}
	return "type " + strconv.Itoa(int(t))
}

// firstByte returns the first byte of a packet whose flags are fixed, which is
// any but a PUBLISH or a note (section 2.1.3).
func (t Type) firstByte() byte {
	if t == TypePubrel || t == TypeSubscribe || t == TypeUnsubscribe {
		return byte(t)<<4 | 0x02
	}
	return byte(t) << 4
}

// Type returns the Kind.
func (p *Ack) Type() Type { return p.Kind }

// Type returns [TypeNote].
func (*Note) Type() Type { return TypeNote }

// Type returns [TypeConnect].
func (*Connect) Type() Type { return TypeConnect }

// Type returns [TypeConnack].
func (*Connack) Type() Type { return TypeConnack }

// Type returns [TypePublish].
func (*Publish) Type() Type { return TypePublish }

// Type returns [TypeSubscribe].
func (*Subscribe) Type() Type { return TypeSubscribe }

// Type returns [TypeSuback].
func (*Suback) Type() Type { return TypeSuback }

// Type returns [TypeUnsubscribe].
func (*Unsubscribe) Type() Type { return TypeUnsubscribe }

// Type returns [TypeUnsuback].
func (*Unsuback) Type() Type { return TypeUnsuback }

// Type returns [TypePingreq].
func (*Pingreq) Type() Type { return TypePingreq }

// Type returns [TypePingresp].
func (*Pingresp) Type() Type { return TypePingresp }

// Type returns [TypeDisconnect].
func (*Disconnect) Type() Type { return TypeDisconnect }

// Type returns [TypeAuth].
func (*Auth) Type() Type { return TypeAuth }

// Clone returns a copy that shares no mutable memory with p.
func (p *Publish) Clone() *Publish {
	c := *p
	c.Payload = bytes.Clone(p.Payload)
	c.Properties.CorrelationData = bytes.Clone(p.Properties.CorrelationData)
	c.Properties.AuthData = bytes.Clone(p.Properties.AuthData)
	c.Properties.SubscriptionIDs = slices.Clone(p.Properties.SubscriptionIDs)
	c.Properties.User = slices.Clone(p.Properties.User)
	return &c
}
