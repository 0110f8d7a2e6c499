package relay

import (
	"bytes"
	"context"
	"errors"
	"io"
	"log/slog"
	"net"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/VictoriaMetrics/metrics"

	"example.com/dormouse/internal/gateway/budget"
	"example.com/dormouse/internal/packet"
)

// A script is a peer that says its piece, then listens until it is done.
type script struct {
	net.Conn
	says *bytes.Reader
	done <-chan struct{}

	mu    sync.Mutex
	heard bytes.Buffer
}

func (s *script) Read(p []byte) (int, error) {
	if s.says.Len() > 0 {
		return s.says.Read(p)
	}
	<-s.done
	return 0, net.ErrClosed
}

func (s *script) Write(p []byte) (int, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.heard.Write(p)
}

func (*script) Close() error                { return nil }
func (*script) CloseWrite() error           { return nil }
func (*script) SetDeadline(time.Time) error { return nil }

// check fails unless all that the peer heard was whole, well-formed packets.
func (s *script) check(t *testing.T, v packet.Version, notes bool) {
	r := packet.NewReader(&s.heard, v, 0)
	r.Notes = notes
	for {
		if _, err := r.Read(); errors.Is(err, io.EOF) {
			return
		} else if err != nil {
			t.Fatalf("the relay wrote a bad packet: %v", err)
		}
	}
}

type scriptedConn struct {
	context.Context
	cancel  context.CancelFunc
	dialect bool
	streams []*script
}

func (c *scriptedConn) Dialect() bool                  { return c.dialect }
func (c *scriptedConn) Packs() bool                    { return c.dialect }
func (c *scriptedConn) Open() (io.WriteCloser, error)  { return &script{}, nil }
func (c *scriptedConn) Admit(Hello) (Admission, error) { return Admission{Early: true}, nil }
func (c *scriptedConn) Close(packet.Reason)            { c.cancel() }
func (c *scriptedConn) IsCleanClose(error) bool        { return false }

func (c *scriptedConn) Accept() (io.ReadWriteCloser, error) {
	if len(c.streams) == 0 {
		<-c.Done()
		return nil, net.ErrClosed
	}
	next := c.streams[0]
	c.streams = c.streams[1:]
	return next, nil
}

func newRelay(broker BrokerConn) *Relay {
	return &Relay{
		MaxPacket: 1 << 16, Dial: func(context.Context) (BrokerConn, error) { return broker, nil },
		Refused: new(metrics.Counter),
		Uplink:  new(metrics.Counter), Downlink: new(metrics.Counter), Missed: new(metrics.Counter), DialFailures: new(metrics.Counter),
	}
}

func newPeer(name string) Peer {
	return Peer{Name: name, Account: budget.New(1<<30, 1<<16).Open(func() {})}
}

func encode(v packet.Version, packets ...packet.Packet) (b []byte) {
	for _, p := range packets {
		b = p.Append(b, v)
	}
	return b
}

// Whatever either side says, the relay writes only MQTT, and ends when told to
// with no goroutine left.
func FuzzServe(f *testing.F) {
	versions := map[bool]packet.Version{true: packet.V5, false: packet.V311}
	for v5, v := range versions {
		message := &packet.Publish{Topic: "a", QoS: 2, ID: 1, Properties: packet.Properties{TopicAlias: 1}}
		subscribe := &packet.Subscribe{ID: 1, Filters: []packet.Filter{{Filter: "#"}}}
		release := &packet.Ack{Kind: packet.TypePubrel, ID: 1}
		answers := encode(v, &packet.Connack{}, &packet.Ack{Kind: packet.TypePubrec, ID: 1},
			&packet.Publish{Topic: "a", QoS: 1, ID: 1}, release, &packet.Pingresp{})
		f.Add(v5, false, encode(v, message, release, &packet.Disconnect{}), encode(v, subscribe, message), answers)
		f.Add(v5, true, encode(v, subscribe, &packet.Pingreq{}), encode(v, message, &packet.Note{Kind: packet.NoteMark}), answers)
	}
	f.Fuzz(func(t *testing.T, v5, dialect bool, control, data, answers []byte) {
		synctest.Test(t, func(t *testing.T) {
			v := versions[v5]
			conn := &scriptedConn{dialect: dialect}
			conn.Context, conn.cancel = context.WithCancel(t.Context())
			peer := func(says []byte) *script { return &script{says: bytes.NewReader(says), done: conn.Done()} }
			streams := []*script{peer(append(encode(v, &packet.Connect{Version: v, ClientID: "d"}), control...)), peer(data), peer(data)}
			conn.streams = streams
			broker := peer(answers)
			r := newRelay(broker)

			ctx, cancel := context.WithTimeout(t.Context(), time.Second)
			defer cancel()
			r.Serve(ctx, conn, newPeer("name"), new(Presence), slog.New(slog.DiscardHandler))

			broker.check(t, 0, false)
			for _, s := range streams {
				s.check(t, v, dialect)
			}
		})
	})
}
