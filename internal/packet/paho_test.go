package packet

import (
	"bytes"
	"io"
	"reflect"
	"testing"

	paho5 "github.com/eclipse/paho.golang/packets"
	paho3 "github.com/eclipse/paho.mqtt.golang/packets"
	"pgregory.net/rapid"
)

func eachType(t *testing.T, check func(*rapid.T, Packet, Version)) {
	for _, v := range []Version{V5, V311} {
		for kind := TypeConnect; kind <= lastType(v); kind++ {
			t.Run(v.String()+"/"+kind.String(), rapid.MakeCheck(func(t *rapid.T) {
				check(t, generator{t, v}.packet(kind), v)
			}))
		}
	}
}

func TestWeReadWhatPahoWrites(t *testing.T) {
	eachType(t, func(t *rapid.T, want Packet, v Version) {
		if p, ok := want.(*Connect); ok && p.Will != nil { // Paho writes no other properties of a will
			p.Will.Properties = Properties{WillDelay: p.Will.Properties.WillDelay, User: p.Will.Properties.User}
		}
		got, err := NewReader(bytes.NewReader(pahoEncode(t, want, v)), v, 0).Read()
		if err != nil || !reflect.DeepEqual(got, want) {
			t.Fatalf("read %+v, %v\nwant %+v", got, err, want)
		}
	})
}

// Paho's structs have several forms for one meaning, so its encodings are compared.
func TestPahoReadsWhatWeWrite(t *testing.T) {
	eachType(t, func(t *rapid.T, p Packet, v Version) {
		ours := bytes.NewReader(p.Append(nil, v))
		var got bytes.Buffer
		if err := pahoRelay(&got, ours, v); err != nil || ours.Len() > 0 {
			t.Fatalf("Paho left %d bytes: %v", ours.Len(), err)
		}
		if want := pahoEncode(t, p, v); !bytes.Equal(got.Bytes(), want) {
			t.Fatalf("Paho understood % x\nwant % x", got.Bytes(), want)
		}
	})
}

func TestPahoReadsTheWillPropertiesThatItCannotWrite(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		will := &Will{Topic: "a", Properties: generator{t, V5}.properties(messageFields + "WillDelay")}
		p, err := paho5.ReadPacket(bytes.NewReader((&Connect{Will: will}).Append(nil, V5)))
		if err != nil {
			t.Fatal(err)
		}
		if got, want := p.Content.(*paho5.Connect).WillProperties, pahoProperties(will.Properties); !reflect.DeepEqual(got, want) {
			t.Fatalf("Paho understood %v\nwant %v", got, want)
		}
	})
}

func pahoRelay(w io.Writer, r io.Reader, v Version) error {
	if v == V311 {
		p, err := paho3.ReadPacket(r)
		if err != nil {
			return err
		}
		return p.Write(w)
	}
	p, err := paho5.ReadPacket(r)
	if err != nil {
		return err
	}
	_, err = p.Content.WriteTo(w)
	return err
}

func pahoEncode(t *rapid.T, p Packet, v Version) []byte {
	var b bytes.Buffer
	var err error
	if v == V5 {
		_, err = toPaho5(p).WriteTo(&b)
	} else {
		err = toPaho3(p).Write(&b)
	}
	if err != nil {
		t.Fatal(err)
	}
	return b.Bytes()
}

func toPaho5(p Packet) io.WriterTo {
	switch p := p.(type) {
	case *Connect:
		c := &paho5.Connect{
			ProtocolName: "MQTT", ProtocolVersion: 5, ClientID: p.ClientID, CleanStart: p.CleanStart, KeepAlive: p.KeepAlive,
			PasswordFlag: p.Password != nil, Password: p.Password, Properties: pahoProperties(p.Properties),
		}
		if p.Username != nil {
			c.UsernameFlag, c.Username = true, *p.Username
		}
		if w := p.Will; w != nil {
			c.WillFlag, c.WillTopic, c.WillMessage, c.WillQOS, c.WillRetain = true, w.Topic, w.Payload, w.QoS, w.Retain
			c.WillProperties = pahoProperties(w.Properties)
		}
		return c
	case *Connack:
		return &paho5.Connack{SessionPresent: p.SessionPresent, ReasonCode: byte(p.Reason), Properties: pahoProperties(p.Properties)}
	case *Publish:
		return &paho5.Publish{
			Topic: p.Topic, Payload: p.Payload, PacketID: p.ID, QoS: p.QoS, Duplicate: p.Dup, Retain: p.Retain,
			Properties: pahoProperties(p.Properties),
		}
	case *Ack:
		a := paho5.Puback{PacketID: p.ID, ReasonCode: byte(p.Reason), Properties: pahoProperties(Properties{ReasonString: p.ReasonString, User: p.User})}
		return map[Type]io.WriterTo{
			TypePuback: &a, TypePubrec: (*paho5.Pubrec)(&a), TypePubrel: (*paho5.Pubrel)(&a), TypePubcomp: (*paho5.Pubcomp)(&a),
		}[p.Kind]
	case *Subscribe:
		s := &paho5.Subscribe{PacketID: p.ID, Properties: pahoProperties(p.Properties)}
		for _, f := range p.Filters {
			s.Subscriptions = append(s.Subscriptions, paho5.SubOptions{
				Topic: f.Filter, QoS: f.QoS, NoLocal: f.NoLocal, RetainAsPublished: f.RetainAsPublished, RetainHandling: f.RetainHandling,
			})
		}
		return s
	case *Suback:
		return &paho5.Suback{PacketID: p.ID, Reasons: codes(p.Reasons), Properties: pahoProperties(p.Properties)}
	case *Unsubscribe:
		return &paho5.Unsubscribe{PacketID: p.ID, Topics: p.Filters, Properties: pahoProperties(p.Properties)}
	case *Unsuback:
		return &paho5.Unsuback{PacketID: p.ID, Reasons: codes(p.Reasons), Properties: pahoProperties(p.Properties)}
	case *Disconnect:
		return &paho5.Disconnect{ReasonCode: byte(p.Reason), Properties: pahoProperties(p.Properties)}
	case *Auth:
		return &paho5.Auth{ReasonCode: byte(p.Reason), Properties: pahoProperties(p.Properties)}
	default:
		return paho5.NewControlPacket(byte(p.Type()))
	}
}

func pahoProperties(p Properties) *paho5.Properties {
	q := &paho5.Properties{
		PayloadFormat: nonZero(bit(p.PayloadIsText, 1)), MessageExpiry: pointer(p.MessageExpiry), ContentType: p.ContentType,
		ResponseTopic: p.ResponseTopic, CorrelationData: p.CorrelationData, TopicAlias: nonZero(p.TopicAlias),
		WillDelayInterval: nonZero(p.WillDelay), SessionExpiryInterval: pointer(p.SessionExpiry),
		AssignedClientID: p.AssignedClientID, ServerKeepAlive: pointer(p.ServerKeepAlive),
		AuthMethod: p.AuthMethod, AuthData: p.AuthData, RequestProblemInfo: flagPointer(p.RequestProblemInfo),
		RequestResponseInfo: nonZero(bit(p.RequestResponseInfo, 1)), ResponseInfo: p.ResponseInfo,
		ServerReference: p.ServerReference, ReasonString: p.ReasonString, ReceiveMaximum: nonZero(p.ReceiveMaximum),
		TopicAliasMaximum: nonZero(p.TopicAliasMaximum), MaximumPacketSize: nonZero(p.MaximumPacketSize),
		MaximumQOS: pointer(p.MaximumQoS), RetainAvailable: flagPointer(p.RetainAvailable),
		WildcardSubAvailable: flagPointer(p.WildcardsAvailable), SubIDAvailable: flagPointer(p.SubscriptionIDsAvailable),
		SharedSubAvailable: flagPointer(p.SharedAvailable),
	}
	for _, id := range p.SubscriptionIDs {
		q.SubscriptionIdentifier = new(int(id))
	}
	for _, u := range p.User {
		q.User = append(q.User, paho5.User{Key: u.Name, Value: u.Value})
	}
	return q
}

func pointer[T uint8 | uint16 | uint32](o Optional[T]) *T {
	if !o.Set {
		return nil
	}
	return &o.Value
}

func nonZero[T uint8 | uint16 | uint32](n T) *T { return pointer(Optional[T]{n, n != 0}) }

func flagPointer(o Optional[bool]) *byte { return pointer(Optional[byte]{bit(o.Value, 1), o.Set}) }

func codes(reasons []Reason) (b []byte) {
	for _, r := range reasons {
		b = append(b, byte(r))
	}
	return b
}

func toPaho3(p Packet) paho3.ControlPacket {
	out := paho3.NewControlPacket(byte(p.Type()))
	switch q := out.(type) {
	case *paho3.ConnectPacket:
		p := p.(*Connect)
		q.ProtocolName, q.ProtocolVersion, q.ClientIdentifier = "MQTT", 4, p.ClientID
		q.CleanSession, q.Keepalive, q.PasswordFlag, q.Password = p.CleanStart, p.KeepAlive, p.Password != nil, p.Password
		if p.Username != nil {
			q.UsernameFlag, q.Username = true, *p.Username
		}
		if w := p.Will; w != nil {
			q.WillFlag, q.WillTopic, q.WillMessage, q.WillQos, q.WillRetain = true, w.Topic, w.Payload, w.QoS, w.Retain
		}
	case *paho3.ConnackPacket:
		p := p.(*Connack)
		q.SessionPresent = p.SessionPresent
		q.ReturnCode = map[Reason]byte{
			UnsupportedVersion: paho3.ErrRefusedBadProtocolVersion, ClientIDInvalid: paho3.ErrRefusedIDRejected,
			ServerUnavailable: paho3.ErrRefusedServerUnavailable, BadCredentials: paho3.ErrRefusedBadUsernameOrPassword,
			NotAuthorized: paho3.ErrRefusedNotAuthorised,
		}[p.Reason]
	case *paho3.PublishPacket:
		p := p.(*Publish)
		q.TopicName, q.Payload, q.MessageID, q.Qos, q.Dup, q.Retain = p.Topic, p.Payload, p.ID, p.QoS, p.Dup, p.Retain
	case *paho3.PubackPacket:
		q.MessageID = p.(*Ack).ID
	case *paho3.PubrecPacket:
		q.MessageID = p.(*Ack).ID
	case *paho3.PubrelPacket:
		q.MessageID = p.(*Ack).ID
	case *paho3.PubcompPacket:
		q.MessageID = p.(*Ack).ID
	case *paho3.SubscribePacket:
		q.MessageID = p.(*Subscribe).ID
		for _, f := range p.(*Subscribe).Filters {
			q.Topics, q.Qoss = append(q.Topics, f.Filter), append(q.Qoss, f.QoS)
		}
	case *paho3.SubackPacket:
		q.MessageID, q.ReturnCodes = p.(*Suback).ID, codes(p.(*Suback).Reasons)
	case *paho3.UnsubscribePacket:
		q.MessageID, q.Topics = p.(*Unsubscribe).ID, p.(*Unsubscribe).Filters
	case *paho3.UnsubackPacket:
		q.MessageID = p.(*Unsuback).ID
	}
	return out
}

func BenchmarkPublish(b *testing.B) {
	p := &Publish{Topic: "site/7/temperature", Payload: make([]byte, 32), QoS: 1, ID: 9}
	p.Properties.ContentType = "application/msgpack"
	run := func(name string, step func() error) {
		b.Run(name, func(b *testing.B) {
			b.ReportAllocs()
			for b.Loop() {
				if err := step(); err != nil {
					b.Fatal(err)
				}
			}
		})
	}
	var out []byte
	for _, v := range []Version{V5, V311} {
		r := NewReader(&repeater{data: p.Append(nil, v)}, v, 0)
		run("decode/"+v.String()+"/dormouse", func() error { _, err := r.Read(); return err })
		run("encode/"+v.String()+"/dormouse", func() error { out = p.Append(out[:0], v); return nil })
	}
	in5, in3 := &repeater{data: p.Append(nil, V5)}, &repeater{data: p.Append(nil, V311)}
	p5, p3 := toPaho5(p), toPaho3(p)
	run("decode/5/paho", func() error { _, err := paho5.ReadPacket(in5); return err })
	run("encode/5/paho", func() error { _, err := p5.WriteTo(io.Discard); return err })
	run("decode/3.1.1/paho", func() error { _, err := paho3.ReadPacket(in3); return err })
	run("encode/3.1.1/paho", func() error { return p3.Write(io.Discard) })
}
