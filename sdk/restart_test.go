package sdk_test

import (
	"fmt"
	"net"
	"os"
	"strconv"
	"sync/atomic"
	"testing"

	"example.com/dormouse/internal/lab/testbed"
	"example.com/dormouse/internal/packet"
	"example.com/dormouse/persist"
	"example.com/dormouse/sdk"
)

// killed returns settings whose folder is what a kill would leave now. The
// client must be waiting for its peer.
func (d device) killed(cfg sdk.Config, s *testbed.Stream) sdk.Config {
	d.t.Helper()
	dir := d.t.TempDir()
	must(d.t, os.CopyFS(dir, os.DirFS(cfg.StateDir)))
	d.disconnect(s)
	cfg.StateDir = dir
	return cfg
}

// overTCP is scripted without tickets, whose files change at times of their own.
func overTCP(t *testing.T) (*testbed.Peer, sdk.Config) {
	peer, cfg := scripted(t, testbed.PeerConfig{PlainTCP: true})
	cfg.Brokers = []string{"mqtt://" + peer.Addr()}
	return peer, cfg
}

func TestSendingAtQoS2ResumesAtEachStep(t *testing.T) {
	t.Parallel()
	peer, cfg := overTCP(t)
	var d device
	resume := func() *testbed.Stream {
		d = open(t, cfg)
		woken := d.start(d.Wake)
		s, connect := peer.Accept().Greet(packet.Connack{SessionPresent: true})
		equal(t, "clean start", connect.CleanStart, false)
		must(t, woken())
		return s
	}
	cfg.CleanSession = true // it must yield
	d = open(t, cfg)
	d.publish(message("n", "once", 2))
	d.close()

	s := resume()
	first := expectPublish(t, s, "once")
	equal(t, "DUP", first.Dup, false)
	cfg = d.killed(cfg, s)

	s = resume()
	second := expectPublish(t, s, "once")
	equal(t, "DUP", second.Dup, true)
	equal(t, "packet id", second.ID, first.ID)
	s.Ack(second)
	s.ExpectAck(packet.TypePubrel, first.ID)
	cfg = d.killed(cfg, s)

	s = resume()
	s.ExpectAck(packet.TypePubrel, first.ID)
	s.Send(&packet.Ack{Kind: packet.TypePubcomp, ID: first.ID})
	must(t, d.Flush(d.ctx))
	equal(t, "queued", open(t, d.killed(cfg, s)).Status().Queued, 0)
}

func TestReceivingAtQoS2ResumesAtEachStep(t *testing.T) {
	t.Parallel()
	peer, cfg := overTCP(t)
	in := newInbox(t)
	process := func(present bool, script func(*testbed.Stream)) {
		d := open(t, cfg)
		must(t, d.Subscribe(d.ctx, sdk.Subscription{Filter: "do", QoS: 2}, in.handle))
		woken := d.start(d.Wake)
		s, _ := peer.Accept().Greet(packet.Connack{SessionPresent: present})
		s.Grant(testbed.Expect[*packet.Subscribe](s))
		testbed.Expect[*packet.Pingreq](s)
		must(t, woken())
		script(s)
		cfg = d.killed(cfg, s)
	}
	publish := func(payload string) func(*testbed.Stream) {
		return func(s *testbed.Stream) {
			s.Send(&packet.Publish{Topic: "do", Payload: []byte(payload), QoS: 2, ID: 7})
			s.ExpectAck(packet.TypePubrec, 7)
		}
	}
	release := func(s *testbed.Stream) {
		s.Send(&packet.Ack{Kind: packet.TypePubrel, ID: 7})
		s.ExpectAck(packet.TypePubcomp, 7)
	}
	process(false, publish("first"))
	process(true, publish("first")) // PUBREC was lost
	process(true, release)
	process(true, release) // PUBCOMP was lost
	process(true, publish("second"))
	process(false, publish("third")) // the broker lost the session, and the id with it
	for _, payload := range []string{"first", "second", "third"} {
		in.expect("do", payload)
	}
	equal(t, "copies", len(in.messages), 0)
}

// restored returns settings whose folder is a backup of a device that has been in
// use, and the sequence number of its next message.
func restored(t *testing.T, cfg sdk.Config) (sdk.Config, uint64) {
	t.Helper()
	cfg.ClientID = "shed"
	d := open(t, cfg)
	d.deliver(message("before", "x", 1))
	d.close()
	store, err := persist.Open(t.Context(), cfg.StateDir, persist.Options{})
	must(t, err)
	next := store.Last().Seq() + 1
	must(t, store.Close())
	dir := t.TempDir()
	must(t, os.CopyFS(dir, os.DirFS(cfg.StateDir)))
	cfg.StateDir = dir
	return cfg, next
}

// leaveUnreleased is the device in the life that the backup knows nothing of. It
// dies when the broker has n QoS 2 messages, from seq on, and no PUBREL for them.
func leaveUnreleased(t *testing.T, addr string, seq, n uint64) {
	t.Helper()
	conn, err := net.Dial("tcp", addr)
	must(t, err)
	defer conn.Close()
	r := packet.NewReader(conn, packet.V311, 0)
	ask := func(p packet.Packet, want packet.Type) {
		_, err := conn.Write(p.Append(nil, packet.V311))
		must(t, err)
		answer, err := r.Read()
		must(t, err)
		equal(t, "answer", answer.Type(), want)
	}
	ask(&packet.Connect{Version: packet.V311, ClientID: "shed", KeepAlive: 60}, packet.TypeConnack)
	const cycle = 49152 // of the packet ids of normal messages
	for i := range n {
		ask(&packet.Publish{Topic: "before", QoS: 2, ID: uint16(1 + (seq+i)%cycle)}, packet.TypePubrec)
	}
}

func TestARestoredFolderLosesNothingToPacketIDsThatTheBrokerHolds(t *testing.T) {
	t.Parallel()
	const mosquittosWindow = 20
	for _, c := range []struct {
		qos         uint8
		ahead, held uint64
		messages    int
	}{{2, 0, 5, 7}, {1, 0, 5, 7}, {2, 30, 5, 40}, {2, 5000, mosquittosWindow, 7}, {1, 3000, mosquittosWindow, 7}} {
		t.Run(fmt.Sprintf("QoS %d, %d held from %d ahead", c.qos, c.held, c.ahead), func(t *testing.T) {
			everywhere(t, func(t *testing.T, s site) {
				held := c.held
				if s.version == sdk.MQTT311 {
					held = min(held, mosquittosWindow-1) // 3.1.1 cannot say that it is full, so the guarantee needs room
				}
				cfg, next := restored(t, s.config(t))
				leaveUnreleased(t, s.plain, next+c.ahead, held)
				observer, d := testbed.Observe(t, s.plain, "n"), open(t, cfg)
				for i := range c.messages {
					d.publish(message("n", strconv.Itoa(i), c.qos))
				}
				must(t, d.Flush(d.ctx))
				d.deliver(message("n", "end", c.qos))
				copies := make(map[string]int)
				for p := observer.Next().Payload; p != "end"; p = observer.Next().Payload {
					copies[p]++
					equal(t, "a repeat at QoS 2", c.qos == 2 && copies[p] > 1, false)
				}
				equal(t, "arrived", len(copies), c.messages)
			})
		})
	}
}

func TestARestoredFolderReleasesEachPacketIDOnce(t *testing.T) {
	t.Parallel()
	for present, want := range map[bool]int32{true: 32 + 3, false: 3} {
		var pubrels atomic.Int32
		q := &quirky{
			onConnect: func(_ int, _ *packet.Connect, _ bool, answer *packet.Connack) bool {
				answer.SessionPresent = present
				return true
			},
			onPubrel: func() bool { pubrels.Add(1); return true },
		}
		cfg, _ := restored(t, q.start(t))
		for range 3 {
			wakeWith(t, cfg, 2)
		}
		equal(t, "PUBRELs", pubrels.Load(), want)
	}
}

func TestARestoredFolderSuitsABrokerThatHangsUpOnPubrel(t *testing.T) {
	t.Parallel()
	q := &quirky{
		onPublish: func(_ *packet.Publish, answer *packet.Ack) bool { answer.Kind = packet.TypePuback; return true },
		onPubrel:  func() bool { return false },
	}
	cfg := q.start(t)
	cfg.Version = sdk.MQTT311
	cfg, _ = restored(t, cfg)
	q.seen()
	for _, want := range []string{"[3.1.1 3.1.1 3.1.1 3.1.1 3.1.1]", "[3.1.1]"} {
		equal(t, "set aside", wakeWith(t, cfg, 2).Rejected, 0)
		versions, taken := q.seen()
		equal(t, "connections and messages", versions+taken, want+"x")
	}
}
