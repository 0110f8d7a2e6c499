package packet

import (
	"bytes"
	"flag"
	"os"
	"reflect"
	"strings"
	"testing"

	"pgregory.net/rapid"
)

// TestMain seeds the property tests. RAPID_SEED or a flag chooses another seed.
func TestMain(m *testing.M) {
	if os.Getenv("RAPID_SEED") == "" {
		if err := flag.Set("rapid.seed", "14567"); err != nil {
			panic(err)
		}
	}
	os.Exit(m.Run())
}

// A generator draws valid packets that its version can express in full.
type generator struct {
	t *rapid.T
	v Version
}

func (g generator) upTo(n int) int { return rapid.IntRange(0, n).Draw(g.t, "n") }
func (g generator) flag() bool     { return rapid.Bool().Draw(g.t, "flag") }
func (g generator) id() uint16     { return rapid.Uint16Min(1).Draw(g.t, "id") }
func (g generator) number() uint32 { return rapid.Uint32Min(1).Draw(g.t, "number") }
func (g generator) topic() string  { return g.text() + "/" + g.text() }
func (g generator) filter() string { return g.topic() + pick(g, "", "/#", "/+", "/+/x") }

func (g generator) text() string {
	runes := rapid.RuneFrom([]rune("ab $é温🐭"))
	return strings.Repeat(rapid.StringOfN(runes, 1, 8, -1).Draw(g.t, "text"), pick(g, 1, 1, 1, 20))
}

// data has lengths on both sides of each step in the size of a varint or a buffer.
func (g generator) data() []byte {
	seed := rapid.SliceOfN(rapid.Byte(), 0, 4).Draw(g.t, "data")
	return bytes.Repeat(seed, pick(g, 1, 1, 1, 30, 128, 4095, 16000))
}

func pick[T any](g generator, from ...T) T { return from[g.upTo(len(from)-1)] }

func list[T any](g generator, item func() T) []T {
	items := make([]T, 1+g.upTo(2))
	for i := range items {
		items[i] = item()
	}
	return items
}

func (g generator) reason(from ...Reason) Reason {
	if g.v != V5 {
		return Success
	}
	return pick(g, from...)
}

// The fields that each packet may carry, written out apart from the decoder's sets.
const (
	messageFields   = "PayloadIsText MessageExpiry ContentType ResponseTopic CorrelationData "
	handshakeFields = "SessionExpiry AuthMethod AuthData ReceiveMaximum TopicAliasMaximum MaximumPacketSize "
	connackFields   = handshakeFields + "AssignedClientID ServerKeepAlive ResponseInfo ServerReference ReasonString " +
		"MaximumQoS RetainAvailable WildcardsAvailable SubscriptionIDsAvailable SharedAvailable"
)

func (g generator) properties(fields string) (p Properties) {
	for _, name := range strings.Fields(fields + " User") {
		if g.v != V5 || !g.flag() {
			continue
		}
		switch f := reflect.ValueOf(&p).Elem().FieldByName(name).Addr().Interface().(type) {
		case *bool:
			*f = true
		case *uint16:
			*f = g.id()
		case *uint32:
			*f = g.number()
		case *string:
			*f = g.text()
		case *[]byte:
			*f = append(g.data(), 0)
		case *[]uint32:
			*f = []uint32{1 + g.number()%(1<<28-1)} // Paho keeps only one
		case *[]UserProperty:
			*f = list(g, func() UserProperty { return UserProperty{pick(g, "k", g.text()), pick(g, "", g.text())} })
		case *Optional[bool]:
			*f = Some(g.flag())
		case *Optional[uint8]:
			*f = Some(uint8(g.upTo(1)))
		case *Optional[uint16]:
			*f = Some(g.id() - 1)
		case *Optional[uint32]:
			*f = Some(g.number() - 1)
		}
	}
	if p.AuthMethod == "" {
		p.AuthData = nil
	}
	return p
}

func (g generator) packet(t Type) Packet {
	switch t {
	case TypeNote:
		return &Note{NoteKind(g.upTo(15)), rapid.Uint64().Draw(g.t, "value")}
	case TypeConnect:
		return g.connect()
	case TypeConnack:
		r := pick(g, returnCodes[:]...)
		return &Connack{r == Success && g.flag(), r, g.properties(connackFields)}
	case TypePublish:
		p := &Publish{Topic: g.topic(), Payload: g.data(), QoS: uint8(g.upTo(2)), Retain: g.flag()}
		if p.QoS > 0 {
			p.ID, p.Dup = g.id(), g.flag()
		}
		p.Properties = g.properties(messageFields + "SubscriptionIDs TopicAlias")
		return p
	case TypeSubscribe:
		return &Subscribe{g.id(), list(g, g.subscription), g.properties("SubscriptionIDs")}
	case TypeSuback:
		reasons := list(g, func() Reason { return pick(g, 0, 1, 2, UnspecifiedError, g.reason(NotAuthorized)) })
		return &Suback{g.id(), reasons, g.properties("ReasonString")}
	case TypeUnsubscribe:
		return &Unsubscribe{g.id(), list(g, g.filter), g.properties("")}
	case TypeUnsuback:
		p := &Unsuback{ID: g.id(), Properties: g.properties("ReasonString")}
		if g.v == V5 {
			p.Reasons = list(g, func() Reason { return pick(g, Success, NoSubscriptionExisted) })
		}
		return p
	case TypePingreq:
		return &Pingreq{}
	case TypePingresp:
		return &Pingresp{}
	case TypeDisconnect:
		return &Disconnect{g.reason(Success, DisconnectWithWill, ServerMoved), g.properties("SessionExpiry ReasonString ServerReference")}
	case TypeAuth:
		return &Auth{g.reason(Success, Reauthenticate), g.properties("AuthMethod AuthData ReasonString")}
	default:
		p := g.properties("ReasonString")
		return &Ack{t, g.id(), g.reason(Success, PacketIDNotFound), p.ReasonString, p.User, 0}
	}
}

func (g generator) connect() *Connect {
	p := &Connect{Version: g.v, ClientID: pick(g, "", g.text()), CleanStart: g.flag(), KeepAlive: g.id() - 1}
	p.Properties = g.properties(handshakeFields + "RequestProblemInfo RequestResponseInfo")
	if g.flag() {
		p.Username = new(pick(g, "", g.text()))
	}
	if g.flag() && (g.v == V5 || p.Username != nil) {
		p.Password = g.data()
	}
	if g.flag() {
		p.Will = &Will{g.topic(), g.data(), uint8(g.upTo(2)), g.flag(), g.properties(messageFields + "WillDelay")}
	}
	return p
}

func (g generator) subscription() Filter {
	f := Filter{Filter: g.filter(), QoS: uint8(g.upTo(2))}
	if g.v == V5 {
		f.NoLocal, f.RetainAsPublished, f.RetainHandling = g.flag(), g.flag(), uint8(g.upTo(2))
	}
	return f
}

func lastType(v Version) Type {
	if v == V5 {
		return TypeAuth
	}
	return TypeDisconnect
}
