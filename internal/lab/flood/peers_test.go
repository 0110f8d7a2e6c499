//go:build linux

package flood

import (
	"context"
	"crypto/tls"
	"encoding/binary"
	"io"
	"net"
	"strings"
	"sync"
	"testing"

	"github.com/quic-go/quic-go"

	"example.com/dormouse/internal/packet"
)

func encode(p packet.Packet) []byte { return p.Append(nil, packet.V5) }

func message(size int) []byte {
	return encode(&packet.Publish{Topic: "a", Payload: make([]byte, size)})
}

// emptyProperties returns a message of n empty user properties, without the
// hundred megabytes that they take as a struct.
func emptyProperties(n int) []byte {
	body := binary.AppendUvarint([]byte("\x00\x01a"), uint64(5*n))
	body = append(body, strings.Repeat("\x26\x00\x00\x00\x00", n)...)
	return append(binary.AppendUvarint([]byte{0x30}, uint64(len(body))), body...)
}

// startBroker returns the address of a broker that treats clients by their ids. It
// refuses "refused", sends feeds[id] over and over, and acknowledges the rest.
func startBroker(t *testing.T, feeds map[string][]byte) string {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	var wg sync.WaitGroup
	wg.Go(func() {
		for conn, err := l.Accept(); err == nil; conn, err = l.Accept() {
			context.AfterFunc(t.Context(), func() { conn.Close() })
			wg.Go(func() { serve(conn, feeds) })
		}
	})
	t.Cleanup(func() { l.Close(); wg.Wait() })
	return l.Addr().String()
}

func serve(conn net.Conn, feeds map[string][]byte) {
	defer conn.Close()
	r := packet.NewReader(conn, 0, 0)
	for p, err := r.Read(); err == nil; p, err = r.Read() {
		switch p := p.(type) {
		case *packet.Connect:
			if strings.HasPrefix(p.ClientID, "refused") {
				_, _ = conn.Write(encode(&packet.Connack{Reason: packet.BadCredentials}))
				_, _ = io.Copy(io.Discard, conn)
				return
			}
			_, err := conn.Write(encode(&packet.Connack{}))
			for feed, sent := feeds[p.ClientID], 0; feed != nil && sent < 64<<20 && err == nil; sent += len(feed) {
				_, err = conn.Write(feed)
			}
		case *packet.Publish:
			if p.QoS == 1 {
				_, _ = conn.Write(encode(&packet.Ack{Kind: packet.TypePuback, ID: p.ID}))
			}
		case *packet.Pingreq:
			_, _ = conn.Write(encode(&packet.Pingresp{}))
		case *packet.Disconnect:
			return
		}
	}
}

// dial connects until ctx ends, and sends CONNECT. It returns the control stream,
// and over QUIC three more.
func dial(ctx context.Context, addr string, conf *tls.Config, overQUIC bool, id string) ([]io.ReadWriter, error) {
	var streams []io.ReadWriter
	if overQUIC {
		conn, err := quic.DialAddr(ctx, addr, conf, &quic.Config{HandshakeIdleTimeout: patience})
		if err != nil {
			return nil, err
		}
		context.AfterFunc(ctx, func() { _ = conn.CloseWithError(0, "") })
		for range 4 {
			s, err := conn.OpenStream()
			if err != nil {
				return nil, err
			}
			streams = append(streams, s)
		}
	} else {
		conn, err := (&tls.Dialer{Config: conf}).DialContext(ctx, "tcp", addr)
		if err != nil {
			return nil, err
		}
		context.AfterFunc(ctx, func() { conn.(*tls.Conn).NetConn().Close() })
		streams = append(streams, conn)
	}
	_, err := streams[0].Write(encode(&packet.Connect{Version: packet.V5, ClientID: id}))
	return streams, err
}
