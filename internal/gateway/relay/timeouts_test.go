package relay

import (
	"bytes"
	"context"
	"log/slog"
	"testing"
	"testing/synctest"
	"time"

	"example.com/dormouse/internal/packet"
)

// newScriptedConn returns a device that says its piece on the control stream.
func newScriptedConn(says []byte) *scriptedConn {
	conn := new(scriptedConn)
	conn.Context, conn.cancel = context.WithCancel(context.Background())
	conn.streams = []*script{{says: bytes.NewReader(says), done: conn.Done()}}
	return conn
}

// play serves a device and a broker that each say their piece and then hang. It
// returns how long that took on the fake clock, and what the broker heard.
func play(ctx context.Context, device, broker []byte) (time.Duration, []byte) {
	conn := newScriptedConn(device)
	upstream := &script{says: bytes.NewReader(broker), done: conn.Done()}
	began := time.Now()
	newRelay(upstream).Serve(ctx, conn, newPeer(""), new(Presence), slog.New(slog.DiscardHandler))
	return time.Since(began), upstream.heard.Bytes()
}

var hello = encode(packet.V311, &packet.Connect{Version: packet.V311, ClientID: "d", Will: &packet.Will{Topic: "will"}})

func TestConnectAndConnackHaveDeadlines(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		if took, heard := play(t.Context(), hello[:5], nil); took != connectTimeout || len(heard) > 0 {
			t.Errorf("half a CONNECT lasted %v, and the broker heard %x", took, heard)
		}
		if took, _ := play(t.Context(), hello, nil); took != connackTimeout {
			t.Errorf("a silent broker was given %v", took)
		}
	})
}

func TestAStopIsBoundedAndSendsDisconnectEvenToABrokerThatHangs(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		ctx, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		says := append(bytes.Clone(hello), encode(packet.V311, &packet.Publish{Topic: "a", QoS: 1, ID: 1})...)
		took, heard := play(ctx, says, encode(packet.V311, &packet.Connack{}))
		if took != time.Second+stopTimeout || !bytes.Equal(heard, append(says, encode(packet.V311, &packet.Disconnect{})...)) {
			t.Errorf("it took %v, and the broker heard %x", took, heard)
		}
	})
}
