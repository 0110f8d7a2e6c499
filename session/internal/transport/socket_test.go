package transport

import (
	"errors"
	"net"
	"net/netip"
	"slices"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"example.com/dormouse/session/internal/transport/datagram"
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

func TestAnInitialIsSentAgainOnlyWhenTheAnswerIsOverdue(t *testing.T) {
	const ms = time.Millisecond
	for name, c := range map[string]struct {
		roundTrip time.Duration
		answered  bool
		want      []int64
	}{
		"an unknown link":         {0, false, []int64{0, 0, 200, 1400}},
		"a short link":            {100 * ms, false, []int64{0, 0, 200, 1400}},
		"a long link":             {600 * ms, true, []int64{0, 0, 1400}},
		"a long link with a loss": {600 * ms, false, []int64{0, 0, 750, 1400}},
		"an absurd memory":        {time.Hour, false, []int64{0, 0, 1000, 1400}},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				conn := &timedConn{start: time.Now()}
				s := &socket{PacketConn: conn, postponer: datagram.Postponer{Patience: patience(c.roundTrip)}}
				sendAfter := func(d time.Duration) {
					time.Sleep(d)
					if _, err := s.WriteTo([]byte{0xC0}, nil); err != nil {
						t.Fatal(err)
					}
				}
				sendAfter(0)
				sendAfter(0)
				sendAfter(200 * ms)
				if time.Sleep(400 * ms); c.answered {
					s.onAnswer()
				}
				sendAfter(800 * ms)
				if !slices.Equal(conn.sent, c.want) {
					t.Errorf("Initials went at %v ms, want %v", conn.sent, c.want)
				}
			})
		})
	}
}

// What makes quic-go use segmentation and ECN, or warn of buffers, is a socket
// that offers its descriptor.
func TestQUICSeesOnlyABareSocket(t *testing.T) {
	s, err := (&dialer{cfg: &Config{System: OS()}}).openSocket(netip.MustParseAddrPort("127.0.0.1:1"), nil)
	if err != nil {
		t.Fatal(err)
	}
	defer s.Close()
	if _, ok := net.PacketConn(s).(syscall.Conn); ok {
		t.Error("the socket offers its descriptor")
	}
	if err := errors.Join(s.SetReadBuffer(7<<20), s.SetWriteBuffer(7<<20)); err != nil {
		t.Error(err)
	}
}
