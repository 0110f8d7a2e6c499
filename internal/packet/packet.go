// Package packet encodes and decodes MQTT 5 and 3.1.1.
//
// A declared length is compared with the limit before anything is allocated,
// and what the specification calls malformed is refused. The package keeps no
// session state: topic aliases and packet ids mean nothing to it.
package packet

// Version is an MQTT protocol level.
type Version uint8

// The protocol levels that the package speaks.
const (
	V311 Version = 4
	V5   Version = 5
)

// Type is an MQTT control packet type.
type Type uint8

// The packet types. MQTT reserves type 0, which carries a [Note].
const (
	TypeNote Type = iota
	TypeConnect
	TypeConnack
	TypePublish
	TypePuback
	TypePubrec
	TypePubrel
	TypePubcomp
	TypeSubscribe
	TypeSuback
	TypeUnsubscribe
	TypeUnsuback
	TypePingreq
	TypePingresp
	TypeDisconnect
	TypeAuth
)

// A Packet is a pointer to one of this package's packet structs.
type Packet interface {
	Type() Type
	// Append encodes the packet onto b. Under 3.1.1 it leaves out whatever
	// that version cannot say. The caller has checked the fields.
	Append(b []byte, v Version) []byte
}

// Optional is a property whose absence differs from its zero value.
type Optional[T uint8 | uint16 | uint32 | bool] struct {
	Value T
	Set   bool
}

// Some returns a property that is present.
func Some[T uint8 | uint16 | uint32 | bool](v T) Optional[T] { return Optional[T]{v, true} }

// Or returns the value, or fallback if the property is absent.
func (o Optional[T]) Or(fallback T) T {
	if o.Set {
		return o.Value
	}
	return fallback
}

// UserProperty is one name and value. Names may repeat, and order matters.
type UserProperty struct{ Name, Value string }

// Properties holds every MQTT 5 property. A zero field is absent, unless a
// [Reader] found it sent as zero: then it is written again.
type Properties struct {
	PayloadIsText   bool
	MessageExpiry   Optional[uint32]
	ContentType     string
	ResponseTopic   string
	CorrelationData []byte
	SubscriptionIDs []uint32
	TopicAlias      uint16
	WillDelay       uint32
	User            []UserProperty

	SessionExpiry       Optional[uint32]
	AssignedClientID    string
	ServerKeepAlive     Optional[uint16]
	AuthMethod          string
	AuthData            []byte
	RequestProblemInfo  Optional[bool]
	RequestResponseInfo bool
	ResponseInfo        string
	ServerReference     string
	ReasonString        string

	ReceiveMaximum           uint16
	TopicAliasMaximum        uint16
	MaximumPacketSize        uint32
	MaximumQoS               Optional[uint8]
	RetainAvailable          Optional[bool]
	WildcardsAvailable       Optional[bool]
	SubscriptionIDsAvailable Optional[bool]
	SharedAvailable          Optional[bool]

	zeros propertySet // those that were read as 0 or empty
}

// Connect opens a session. It is encoded in its own Version.
type Connect struct {
	Version    Version
	ClientID   string
	CleanStart bool
	KeepAlive  uint16
	Username   *string // nil if absent
	Password   []byte  // nil if absent
	Will       *Will
	Properties Properties
}

// Will is the message that the broker publishes if the client vanishes.
type Will struct {
	Topic      string
	Payload    []byte
	QoS        uint8
	Retain     bool
	Properties Properties
}

// Connack answers Connect. The return codes of 3.1.1 are translated to and
// from their MQTT 5 reasons, also when they answer an MQTT 5 Connect.
type Connack struct {
	SessionPresent bool
	Reason         Reason
	Properties     Properties
}

// Publish carries a message.
type Publish struct {
	Topic      string
	Payload    []byte
	ID         uint16
	QoS        uint8
	Retain     bool
	Dup        bool
	Properties Properties

	// Skipped marks a packet of which a [Reader] with SkipLarge or Lenient kept
	// only the flags, the id and, if it is usable, the topic.
	Skipped bool
	Unread  int // bytes of a skipped one that are still to come
}

// Ack is PUBACK, PUBREC, PUBREL or PUBCOMP, as Kind says.
type Ack struct {
	Kind         Type
	ID           uint16
	Reason       Reason
	ReasonString string
	User         []UserProperty

	zeros propertySet // as in Properties
}

// Subscribe asks for messages.
type Subscribe struct {
	ID         uint16
	Filters    []Filter
	Properties Properties
}

// Filter is a topic filter with its subscription options.
type Filter struct {
	Filter            string
	QoS               uint8
	NoLocal           bool
	RetainAsPublished bool
	RetainHandling    uint8 // 0 send retained messages, 1 only if the subscription is new, 2 never
}

// Suback answers Subscribe, with a granted QoS or a failure for each filter.
type Suback struct {
	ID         uint16
	Reasons    []Reason
	Properties Properties
}

// Unsubscribe ends subscriptions.
type Unsubscribe struct {
	ID         uint16
	Filters    []string
	Properties Properties
}

// Unsuback answers Unsubscribe. Under 3.1.1 it has no reasons.
type Unsuback struct {
	ID         uint16
	Reasons    []Reason
	Properties Properties
}

// Pingreq asks for a Pingresp.
type Pingreq struct{}

// Pingresp answers Pingreq.
type Pingresp struct{}

// Disconnect ends a connection.
type Disconnect struct {
	Reason     Reason
	Properties Properties
}

// Auth is a step of MQTT 5's extended authentication.
type Auth struct {
	Reason     Reason
	Properties Properties
}

// Login is the part of a CONNECT that says who the client is. What is empty is left out.
type Login struct {
	Username, Password string
	AuthMethod         string
	AuthData           []byte
}

// SetLogin puts l in p.
func (p *Connect) SetLogin(l Login) {
	if l.Username != "" {
		p.Username = &l.Username
	}
	if l.Password != "" {
		p.Password = []byte(l.Password)
	}
	p.Properties.AuthMethod, p.Properties.AuthData = l.AuthMethod, l.AuthData
}
