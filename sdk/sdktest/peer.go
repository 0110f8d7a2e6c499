package sdktest

import (
	"bytes"
	"context"
	"encoding/binary"
	"net"
	"sync"
	"syscall"
	"testing"
	"time"

	"example.com/dormouse/internal/lab/modelbroker"
	"example.com/dormouse/internal/packet"
	"example.com/dormouse/sdk"
)

// A peer joins the simulation's model brokers, one for each client.
type peer struct {
	mu        sync.Mutex
	links     []*link
	published []sdk.Message
}

// A link is one client's way to the peer.
type link struct {
	peer   *peer
	broker modelbroker.Broker
	client string // the id that it last connected with
	conn   *conn
	cut    bool
	dials  int
}

func (p *peer) newLink(t *testing.T) *link {
	l := &link{peer: p}
	l.broker.Breach = func(what string) { t.Error("sdktest: the client broke the protocol:", what) }
	l.broker.Access = func(*packet.Publish) modelbroker.Refusal { return modelbroker.Allowed }
	l.broker.Forward = func(m *packet.Publish) {
		p.published = append(p.published, fromPublish(m))
		p.pass(toPublish(p.published[len(p.published)-1]))
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	p.links = append(p.links, l)
	return l
}

func (p *peer) send(m packet.Publish) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.pass(m)
}

func (p *peer) pass(m packet.Publish) (taken bool) {
	for _, l := range p.links {
		if m.QoS == 0 && (l.conn == nil || l.conn.far.Closed()) { // brokers do not hold those
			continue
		}
		taken = l.broker.Send(l.client, m) || taken
	}
	return taken
}

func (l *link) config() sdk.Config {
	return sdk.Config{Brokers: []string{"mqtt://sdktest"}, Dial: l.dial}
}

// setCut returns the state before.
func (l *link) setCut(cut bool) bool {
	l.peer.mu.Lock()
	defer l.peer.mu.Unlock()
	if l.cut, cut = cut, l.cut; l.cut && l.conn != nil {
		l.conn.down.Reset()
		l.conn.far.Close()
	}
	return cut
}

func (l *link) dial(context.Context, string, string) (net.Conn, error) {
	l.peer.mu.Lock()
	defer l.peer.mu.Unlock()
	if l.cut {
		return nil, syscall.ENETUNREACH
	}
	c := &conn{link: l, readable: sync.NewCond(&l.peer.mu)}
	c.far = l.broker.Dial(func(_ int, p packet.Packet) {
		if p != nil {
			c.down.Write(p.Append(nil, c.far.Version))
		}
		c.readable.Broadcast()
	})
	l.conn, l.dials = c, l.dials+1
	return c, nil
}

// A conn is the client's end of a connection. The broker acts within each Write.
type conn struct {
	*link
	far      *modelbroker.Conn
	up, down bytes.Buffer
	readable *sync.Cond
}

func (c *conn) Read(b []byte) (int, error) {
	c.peer.mu.Lock()
	defer c.peer.mu.Unlock()
	for c.down.Len() == 0 && !c.far.Closed() {
		c.readable.Wait()
	}
	return c.down.Read(b)
}

func (c *conn) Write(b []byte) (int, error) {
	c.peer.mu.Lock()
	defer c.peer.mu.Unlock()
	if c.far.Closed() {
		return 0, syscall.EPIPE
	}
	for c.up.Write(b); c.up.Len() > 1; {
		length, n := binary.Uvarint(c.up.Bytes()[1:])
		size := 1 + n + int(length)
		if n <= 0 || size > c.up.Len() {
			break
		}
		p, err := packet.NewReader(bytes.NewReader(c.up.Next(size)), c.far.Version, 0).Read()
		if err != nil {
			return 0, err
		} else if hello, ok := p.(*packet.Connect); ok {
			c.client = hello.ClientID
		}
		c.far.Receive(0, p)
	}
	return len(b), nil
}

func (c *conn) Close() error {
	c.peer.mu.Lock()
	defer c.peer.mu.Unlock()
	c.far.Close()
	return nil
}

func (*conn) LocalAddr() net.Addr              { return &net.UnixAddr{Name: "device"} }
func (*conn) RemoteAddr() net.Addr             { return &net.UnixAddr{Name: "sdktest"} }
func (*conn) SetDeadline(time.Time) error      { return nil }
func (*conn) SetReadDeadline(time.Time) error  { return nil }
func (*conn) SetWriteDeadline(time.Time) error { return nil }

func toPublish(m sdk.Message) packet.Publish {
	p := packet.Publish{Topic: m.Topic, Payload: bytes.Clone(m.Payload), QoS: m.QoS}
	p.Properties.ContentType, p.Properties.ResponseTopic, p.Properties.CorrelationData = m.ContentType, m.ResponseTopic, m.CorrelationData
	for _, u := range m.Properties {
		p.Properties.User = append(p.Properties.User, packet.UserProperty(u))
	}
	return p
}

func fromPublish(p *packet.Publish) sdk.Message {
	m := sdk.Message{Topic: p.Topic, Payload: p.Payload, QoS: p.QoS, Retain: p.Retain, Expiry: time.Duration(p.Properties.MessageExpiry.Or(0)) * time.Second}
	m.ContentType, m.ResponseTopic, m.CorrelationData = p.Properties.ContentType, p.Properties.ResponseTopic, p.Properties.CorrelationData
	for _, u := range p.Properties.User {
		m.Properties = append(m.Properties, sdk.Property(u))
	}
	return m
}
