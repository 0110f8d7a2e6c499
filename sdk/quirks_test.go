package sdk_test

import (
	"fmt"
	"net"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"example.com/dormouse/internal/packet"
	"example.com/dormouse/persist"
	"example.com/dormouse/sdk"
)

// A quirky is a broker on plain TCP that does the usual, except where a test
// says otherwise.
type quirky struct {
	// onConnect may change the answer, or return false to hang up. Pipelined says
	// that more packets came with CONNECT.
	onConnect func(n int, hello *packet.Connect, pipelined bool, answer *packet.Connack) bool
	// onPublish may change the answer, or return false to give none.
	onPublish func(p *packet.Publish, answer *packet.Ack) bool
	// onPubrel may return false to hang up.
	onPubrel func() bool
	// curt makes it hang up after each refusal, as Mosquitto does with max_queued_messages 0.
	curt bool

	mu       sync.Mutex
	versions []packet.Version // of each connection
	taken    []string         // payloads
}

// start returns the settings of a device that dials q.
func (q *quirky) start(t *testing.T) sdk.Config {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	var wg sync.WaitGroup
	t.Cleanup(func() { listener.Close(); wg.Wait() })
	wg.Go(func() {
		for conn, err := listener.Accept(); err == nil; conn, err = listener.Accept() {
			wg.Go(func() { q.serve(conn) })
		}
	})
	return site{scheme: "mqtt://", addr: listener.Addr().String()}.config(t)
}

func (q *quirky) serve(conn net.Conn) {
	defer conn.Close()
	r := packet.NewReader(conn, 0, 0)
	for p, err := r.Read(); err == nil; p, err = r.Read() {
		reply, stay := q.answer(p, r.Buffered() > 0)
		if !stay {
			return
		} else if reply != nil {
			_, _ = conn.Write(reply.Append(nil, r.Version)) // the next read fails too
		}
		if ack, ok := reply.(*packet.Ack); ok && q.curt && ack.Reason.Failed() {
			return
		}
	}
}

func (q *quirky) answer(p packet.Packet, more bool) (reply packet.Packet, stay bool) {
	q.mu.Lock()
	defer q.mu.Unlock()
	switch p := p.(type) {
	case *packet.Connect:
		q.versions = append(q.versions, p.Version)
		answer := &packet.Connack{SessionPresent: true}
		return answer, q.onConnect == nil || q.onConnect(len(q.versions), p, more, answer)
	case *packet.Publish:
		answer := &packet.Ack{Kind: packet.TypePuback + packet.Type(p.QoS-1), ID: p.ID}
		if q.onPublish != nil && !q.onPublish(p, answer) {
			return nil, true
		}
		if !answer.Reason.Failed() {
			q.taken = append(q.taken, string(p.Payload))
		}
		return answer, true
	case *packet.Ack:
		return &packet.Ack{Kind: packet.TypePubcomp, ID: p.ID}, q.onPubrel == nil || q.onPubrel()
	case *packet.Pingreq:
		return &packet.Pingresp{}, true
	}
	return nil, false
}

// seen returns the versions of the connections and the payloads taken, since it was last called.
func (q *quirky) seen() (versions, taken string) {
	q.mu.Lock()
	defer q.mu.Unlock()
	versions, taken = fmt.Sprintf("%v", q.versions), strings.Join(q.taken, " ")
	q.versions, q.taken = nil, nil
	return versions, taken
}

// wakeWith is the life of a process that delivers one message, "x".
func wakeWith(t *testing.T, cfg sdk.Config, qos uint8) sdk.Status {
	t.Helper()
	d := open(t, cfg)
	defer d.close()
	d.deliver(message("n", "x", qos))
	return d.Status()
}

func TestABrokerThatHangsUpOnMQTT5TakesOneConnectionOnceLearnt(t *testing.T) {
	t.Parallel()
	q := &quirky{onConnect: func(_ int, hello *packet.Connect, _ bool, _ *packet.Connack) bool { return hello.Version != packet.V5 }}
	cfg := q.start(t)
	for _, want := range []string{"[5 5 3.1.1 5 3.1.1]", "[3.1.1]"} {
		wakeWith(t, cfg, 1)
		versions, taken := q.seen()
		equal(t, "connections and messages", versions+taken, want+"x")
	}
}

func TestAProxyThatIsStartingDoesNotCostMQTT5(t *testing.T) {
	t.Parallel()
	for hangUps := 1; hangUps <= 3; hangUps++ {
		q := &quirky{onConnect: func(n int, _ *packet.Connect, _ bool, _ *packet.Connack) bool { return n > hangUps }}
		equal(t, "version", wakeWith(t, q.start(t), 1).Connection.Version, sdk.MQTT5)
	}
}

func TestABrokerThatPublishesWhatItRefusedGetsOneCopy(t *testing.T) {
	t.Parallel()
	q := &quirky{onConnect: func(_ int, hello *packet.Connect, _ bool, answer *packet.Connack) bool {
		if hello.Version == packet.V5 {
			*answer = packet.Connack{Reason: packet.UnsupportedVersion}
		}
		return true
	}}
	wakeWith(t, q.start(t), 2)
	_, taken := q.seen()
	equal(t, "messages", taken, "x")
}

func TestABrokerThatHangsUpOnPipeliningIsLearnt(t *testing.T) {
	t.Parallel()
	q := &quirky{onConnect: func(_ int, _ *packet.Connect, pipelined bool, _ *packet.Connack) bool { return !pipelined }}
	cfg := q.start(t)
	for _, want := range []string{"[5]", "[5 5]", "[5 5]", "[5]", "[5]"} {
		wakeWith(t, cfg, 1)
		versions, taken := q.seen()
		equal(t, "connections and messages", versions+taken, want+"x")
	}
}

func TestABrokerWithoutQoS2GetsOneCopyAndTheUserIsTold(t *testing.T) {
	t.Parallel()
	q := &quirky{onPublish: func(_ *packet.Publish, answer *packet.Ack) bool { answer.Kind = packet.TypePuback; return true }}
	equal(t, "downgraded", wakeWith(t, q.start(t), 2).Downgraded, 1)
	_, taken := q.seen()
	equal(t, "messages", taken, "x")
}

func backlog(topic string, n int) (msgs []sdk.Message) {
	for i := range n {
		msgs = append(msgs, message(topic, strconv.Itoa(i), 1))
	}
	return msgs
}

func TestABrokerThatRefusesEverythingStopsTheClientEarly(t *testing.T) {
	t.Parallel()
	var mended atomic.Bool
	var refused atomic.Int32
	q := &quirky{onPublish: func(_ *packet.Publish, answer *packet.Ack) bool {
		if !mended.Load() {
			answer.Reason = packet.NotAuthorized
			refused.Add(1)
		}
		return true
	}}
	cfg := q.start(t)
	d := open(t, cfg)
	d.publish(backlog("n", 5000)...)
	failsFor(t, d.Flush(d.ctx), sdk.ErrStalled, packet.NotAuthorized)
	failsWith(t, d.Status().Stall, sdk.ErrStalled, "access rules")
	left, err := d.Sleep(d.ctx)
	failsWith(t, err, sdk.ErrPending, "takes none")
	equal(t, "left", left, 5000)
	equal(t, "stopped within a window or two", refused.Load() <= 2048, true)
	d.close()
	saved, err := persist.Inspect(cfg.StateDir)
	must(t, err)
	equal(t, "the stall is on disk", strings.Contains(saved.Stall, "access rules"), true)

	mended.Store(true)
	d = open(t, cfg)
	must(t, d.Flush(d.ctx))
	_, taken := q.seen()
	equal(t, "arrived in order", slices.EqualFunc(strings.Fields(taken), backlog("n", 5000), func(p string, m sdk.Message) bool { return p == string(m.Payload) }), true)
	d.close()
	saved, err = persist.Inspect(cfg.StateDir)
	must(t, err)
	equal(t, "the stall on disk", saved.Stall, "")
}

func TestAHangUpAfterARefusalBlamesNoOtherMessage(t *testing.T) {
	t.Parallel()
	q := &quirky{curt: true, onPublish: func(p *packet.Publish, answer *packet.Ack) bool {
		if p.Topic == "bad" {
			answer.Reason = packet.NotAuthorized
		}
		return true
	}}
	d := open(t, q.start(t))
	d.publish(append(backlog("bad", 40), message("n", "good", 1))...)
	must(t, d.Flush(d.ctx))
	_, taken := q.seen()
	equal(t, "arrived", taken, "good")
	equal(t, "set aside", d.Status().Rejected, 40)
}

func TestABadTopicDoesNotHoldUpTheOthers(t *testing.T) {
	t.Parallel()
	for name, refuse := range map[string]func(*packet.Ack) bool{
		"by reason":  func(a *packet.Ack) bool { a.Reason = packet.NotAuthorized; return true },
		"by silence": func(*packet.Ack) bool { return false },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			q := &quirky{onPublish: func(p *packet.Publish, answer *packet.Ack) bool { return p.Topic != "bad" || refuse(answer) }}
			q.onConnect = func(_ int, _ *packet.Connect, _ bool, answer *packet.Connack) bool {
				answer.Properties.ReceiveMaximum = 10
				return true
			}
			cfg := q.start(t)
			if name == "by silence" {
				cfg.AckTimeout = 200 * time.Millisecond
			}
			d := open(t, cfg)
			d.publish(append(backlog("bad", 15), message("n", "good", 1))...)
			must(t, d.Flush(d.ctx))
			_, taken := q.seen()
			equal(t, "arrived", strings.HasPrefix(taken, "good"), true)
			equal(t, "set aside", d.Status().Rejected, 15)
		})
	}
}

func TestUnfinishedQoS2IsSentAgainWhenItsSessionIsGone(t *testing.T) {
	t.Parallel()
	for _, newID := range []string{"", "renamed"} {
		peer, cfg := overTCP(t)
		d := open(t, cfg)
		d.publish(message("n", "x", 2))
		s, _ := d.greet(peer, packet.Properties{})
		p := expectPublish(t, s, "x")
		s.Ack(p)
		s.ExpectAck(packet.TypePubrel, p.ID)
		cfg = d.killed(cfg, s)

		cfg.ClientID = newID
		d = open(t, cfg)
		s, _ = d.greet(peer, packet.Properties{}) // with no session present
		if newID == "" {
			s.ExpectAck(packet.TypePubrel, p.ID)
			s.Send(&packet.Ack{Kind: packet.TypePubcomp, ID: p.ID})
		}
		expectPublish(t, s, "x")
		equal(t, "queued", d.Status().Queued, 1)
		d.disconnect(s)
	}
}

func TestRepeatedTakeoversAreReported(t *testing.T) {
	t.Parallel()
	peer, cfg := overTCP(t)
	d := open(t, cfg)
	s, _ := d.greet(peer, packet.Properties{})
	for range 3 {
		equal(t, "stall", d.Status().Stall, nil)
		s.Send(&packet.Disconnect{Reason: packet.SessionTakenOver})
		s, _ = peer.Accept().Greet(packet.Connack{})
	}
	failsWith(t, d.Status().Stall, sdk.ErrStalled, "another client probably uses the id")
	d.disconnect(s)
}
