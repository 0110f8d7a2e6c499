package transport

import (
	"errors"
	"net"
	"slices"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"example.com/dormouse/session/internal/route"

	"example.com/dormouse/internal/datagram"
	"example.com/dormouse/internal/reach"
)

// A timedConn notes when each datagram is sent, in ms.
type timedConn struct {
	net.PacketConn
	start time.Time
	sent  []int64
}

func (c *timedConn) WriteTo(p []byte, _ net.Addr) (int, error) {
	c.sent = append(c.sent, time.Since(c.start).Milliseconds())
	return len(p), nil
}

func TestAFirstFlightIsSentAgainOnlyWhenTheAnswerIsOverdue(t *testing.T) {
	const ms = time.Millisecond
	for name, c := range map[string]struct {
		slowest, answer time.Duration
		want            []int64
	}{
		"an unknown link":         {0, time.Hour, []int64{0, 3000}},
		"a short link":            {100 * ms, time.Hour, []int64{0, 200, 400, 600, 1000, 1800, 3400}},
		"a long link":             {2000 * ms, 2400 * ms, []int64{0}},
		"a long link with a loss": {2000 * ms, time.Hour, []int64{0, 2500}},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				conn := &timedConn{start: time.Now()}
				s := newSocket(conn, route.Path{Fastest: c.slowest, Slowest: c.slowest}, func(time.Duration) {})
				defer time.AfterFunc(c.answer, func() { s.onHandshake(datagram.Size, 0, false) }).Stop()
				for _, gap := range []time.Duration{0, 200 * ms, 0, 400 * ms, 0, 800 * ms, 0} { // as quic-go sends them
					time.Sleep(gap)
					if _, err := s.WriteTo([]byte{0xC0}, nil); err != nil {
						t.Fatal(err)
					}
				}
				time.Sleep(3 * time.Second)
				if s.prepareClose(); !slices.Equal(conn.sent, c.want) {
					t.Errorf("Initials went at %v ms, want %v", conn.sent, c.want)
				}
			})
		})
	}
}

// What makes quic-go use segmentation and ECN, or warn of buffers, is a socket
// that offers its descriptor.
func TestQUICSeesOnlyABareSocket(t *testing.T) {
	udp, err := new(reach.Network).Listen("udp4")
	if err != nil {
		t.Fatal(err)
	}
	s := newSocket(udp, route.Path{}, nil)
	defer s.Close()
	if _, ok := net.PacketConn(s).(syscall.Conn); ok {
		t.Error("the socket offers its descriptor")
	}
	if err := errors.Join(s.SetReadBuffer(7<<20), s.SetWriteBuffer(7<<20)); err != nil {
		t.Error(err)
	}
}
