package session

import (
	"fmt"
	"math/rand/v2"
	"strconv"
	"strings"
	"time"

	"example.com/dormouse/internal/lab/modelbroker"
	"example.com/dormouse/internal/packet"
)

const (
	simStreams   = 4
	simMaxPacket = 1024
)

var simTopics = []string{"a", "b", "c"}

// A simPlan is all that a seed decides before the run.
type simPlan struct {
	seed uint64
	simSetting
	steps []simStep
}

type simSetting struct {
	Quirks                     modelbroker.Quirks
	QUIC                       bool
	Streams, Brokers, Attempts int
	Version                    packet.Version
	CleanSession, DropOldest   bool
	MaxBytes                   int64
	Latency, HandlerTakes      time.Duration
}

// A simStep is one thing that happens, and the time until the next.
type simStep struct {
	what string
	do   func(*sim)
	wait time.Duration
}

func (p simPlan) String() string {
	var b strings.Builder
	fmt.Fprintf(&b, "  %+v\n", p.simSetting)
	for _, step := range p.steps {
		fmt.Fprintf(&b, "  %s; wait %v\n", step.what, step.wait)
	}
	return b.String()
}

func oneOf[T any](r *rand.Rand, from ...T) T { return from[r.IntN(len(from))] }

func newSimPlan(seed uint64) simPlan {
	r := rand.New(rand.NewPCG(seed, 1))
	p := simPlan{seed: seed, simSetting: newSimSetting(r)}
	if r.IntN(4) > 0 {
		p.steps = append(p.steps, simStep{what: "wake", do: func(s *sim) { s.wake(0) }})
	}
	// Each run leaves out some kinds of step, so that the others meet more often.
	kinds := []simKind{simPublish, simPublish, simPublish, simWake}
	for _, kind := range []simKind{simSleep, simSleep, simDeliver, simRequest, simClose, simSubscribe, simCommands, simCommands, simHandlerFails, simLinkFault, simDeath, simFullDisk, simRule, simBrokerFault, simTakeAside, simNewID} {
		for range oneOf(r, 0, 0, 0, 1, 1, 3) {
			kinds = append(kinds, kind)
		}
	}
	patience := oneOf(r, 3*p.Latency, 5*time.Second, 90*time.Second)
	for range 10 + r.IntN(50) {
		what, do := oneOf(r, kinds...)(r)
		wait := oneOf(r, 0, p.Latency, 3*p.Latency, 3*p.Latency, 10*p.Latency, patience)
		p.steps = append(p.steps, simStep{what, do, time.Duration(r.Int64N(int64(wait) + 1)).Round(time.Millisecond)})
	}
	return p
}

func newSimSetting(r *rand.Rand) simSetting {
	s := simSetting{
		Quirks: modelbroker.Quirks{
			Window: oneOf(r, 0, 0, 1, 2, 5, 20), SendWindow: oneOf(r, 0, 1, 5), Aliases: oneOf[uint16](r, 0, 2),
			PacketSize: oneOf[uint32](r, 0, 0, 256), ForwardsAtPubrel: r.IntN(2) == 0, LacksQoS2: r.IntN(10) == 0,
			Paced: r.IntN(6) == 0,
		},
		Streams: 1, Brokers: oneOf(r, 1, 1, 2), Attempts: oneOf(r, 0, 2, 8), Version: oneOf(r, 0, 0, 0, packet.V311), CleanSession: r.IntN(8) == 0,
		DropOldest: r.IntN(4) == 0, MaxBytes: oneOf[int64](r, 0, 0, 2048),
		Latency:      oneOf(r, 10*time.Millisecond, 300*time.Millisecond),
		HandlerTakes: oneOf(r, time.Millisecond, time.Millisecond, 50*time.Millisecond, 50*time.Millisecond, 2*time.Second, 20*time.Second),
	}
	switch q := &s.Quirks; r.IntN(6) {
	case 0, 1:
		q.Gateway, q.MQTT5, s.QUIC, s.Streams = true, oneOf(r, modelbroker.Accepts, modelbroker.Accepts, modelbroker.Refuses), true, oneOf(r, 1, simStreams, simStreams)
	case 2:
		s.QUIC, s.Streams = true, oneOf(r, 1, simStreams)
	case 3:
		q.MQTT5, q.HangsUpEarly = oneOf(r, modelbroker.Accepts, modelbroker.Refuses, modelbroker.HangsUp, modelbroker.RefusesYetPasses), r.IntN(2) == 0
	}
	return s
}

// A simKind makes a step of one kind. The step itself takes no chances, so it does
// the same when others are left out.
type simKind func(*rand.Rand) (what string, do func(*sim))

func simPublish(r *rand.Rand) (string, func(*sim)) {
	n, topic, qos, urgent := oneOf(r, 1, 1, 2, 6, 14), oneOf(r, simTopics...), oneOf[uint8](r, 0, 1, 1, 2, 2), r.IntN(4) == 0
	expiry, size := oneOf(r, 0, 0, 0, 2*time.Second, time.Minute), oneOf(r, 8, 8, 8, 8, 8, 300)
	return fmt.Sprintf("publish %d to %s: QoS %d, urgent %t, expiry %v, %d bytes", n, topic, qos, urgent, expiry, size), func(s *sim) {
		for range n {
			s.publishOne(simMessage{topic: topic, qos: qos, urgent: urgent, expiry: expiry, size: size})
		}
	}
}

// simDeadline is 0 for none.
func simDeadline(r *rand.Rand) time.Duration {
	return oneOf(r, 0, 0, 5*time.Millisecond, 50*time.Millisecond, time.Second, 40*time.Second)
}

func simWake(r *rand.Rand) (string, func(*sim)) {
	within := simDeadline(r)
	return fmt.Sprint("wake within ", within), func(s *sim) { s.wake(within) }
}

func simSleep(r *rand.Rand) (string, func(*sim)) {
	within, patience := simDeadline(r), time.Duration(0)
	if within == 0 {
		patience = oneOf(r, 0, 5*time.Second, 50*time.Second)
	}
	return fmt.Sprintf("sleep within %v, with a patience of %v", within, patience), func(s *sim) { s.sleep(within, patience, func(error) {}) }
}

func simDeliver(r *rand.Rand) (string, func(*sim)) {
	within := simDeadline(r)
	if r.IntN(4) == 0 {
		return fmt.Sprint("flush within ", within), func(s *sim) { s.flush(within) }
	}
	m := simMessage{topic: oneOf(r, simTopics...), qos: oneOf[uint8](r, 1, 2), urgent: r.IntN(3) == 0, expiry: oneOf(r, 0, 0, 2*time.Second), size: 8}
	return fmt.Sprintf("deliver to %s within %v: QoS %d, urgent %t, expiry %v", m.topic, within, m.qos, m.urgent, m.expiry), func(s *sim) {
		s.deliver(m, s.after(within), func(error) {})
	}
}

func simRequest(r *rand.Rand) (string, func(*sim)) {
	within := simDeadline(r)
	return fmt.Sprint("request within ", within), func(s *sim) { s.request(within) }
}

func simClose(*rand.Rand) (string, func(*sim)) { return "close, and open again", (*sim).close }

func simSubscribe(r *rand.Rand) (string, func(*sim)) {
	switch i := r.IntN(len(simFilters)); r.IntN(4) {
	case 0:
		return "unsubscribe from " + simFilters[i].filter, func(s *sim) { s.unsubscribe(i) }
	case 1:
		return "restart without subscribing to " + simFilters[i].filter, func(s *sim) { s.forgo(i); s.die() }
	default:
		return "subscribe to " + simFilters[i].filter, func(s *sim) { s.subscribe(i) }
	}
}

func simCommands(r *rand.Rand) (string, func(*sim)) {
	n, i, qos := oneOf(r, 1, 3, 25), r.IntN(len(simFilters)), oneOf[uint8](r, 0, 1, 2, 2)
	flaw := oneOf(r, "", "", "", simBadProperty, simOversized, simExpiring)
	return fmt.Sprintf("send the client %d on %s at QoS %d%s", n, simFilters[i].topic, qos, flaw), func(s *sim) {
		for range n {
			s.command(i, qos, flaw)
		}
	}
}

func simHandlerFails(r *rand.Rand) (string, func(*sim)) {
	n, i := oneOf(r, 1, 3, 130), r.IntN(len(simFilters))
	return fmt.Sprintf("handler %d fails %d times", i, n), func(s *sim) { s.handlerFailures[i] = n }
}

func simLinkFault(r *rand.Rand) (string, func(*sim)) {
	told, outage := r.IntN(3) > 0, oneOf(r, 0, 0, time.Second, time.Minute)
	brokers := 1 + r.IntN(2)
	return fmt.Sprintf("cut the link to %d brokers for %v, noticed %t", brokers, outage, told), func(s *sim) {
		for _, l := range s.links {
			l.cut()
		}
		for i := range brokers {
			s.outageEnds[i] = s.now.Add(outage)
		}
		if told && s.secured() {
			s.event(func() { s.life.Protocol.Lose(errSimLink) })
		}
	}
}

func simDeath(r *rand.Rand) (string, func(*sim)) {
	how, fuse := oneOf(r, "cut the power", "cut the power", "kill"), oneOf(r, 0, 0, 1+r.IntN(3), 1+r.IntN(12))
	return fmt.Sprintf("%s at disk operation %d from now", how, fuse), func(s *sim) {
		if s.powerFail, s.fuse = how != "kill", fuse; fuse == 0 {
			s.die()
		}
	}
}

func simFullDisk(r *rand.Rand) (string, func(*sim)) {
	if r.IntN(2) == 0 {
		return "free the disk", func(s *sim) { s.disk.SetCapacity(0) }
	}
	return "fill the disk", func(s *sim) { s.disk.Fill() }
}

func simRule(r *rand.Rand) (string, func(*sim)) {
	how := oneOf(r, modelbroker.ByReason, modelbroker.ByHangingUp, modelbroker.BySilence)
	switch r.IntN(5) {
	case 0:
		topic := oneOf(r, simTopics...)
		return fmt.Sprintf("refuse topic %s %s", topic, how), func(s *sim) { s.rules.topic, s.rules.ofTopic = topic, how }
	case 1:
		return "refuse the next message published " + string(how), func(s *sim) { s.rules.ofNext = how }
	case 2:
		how = oneOf(r, how, how, modelbroker.AsBusy)
		return "refuse everything " + string(how), func(s *sim) { s.refuseAll(how) }
	default:
		return "stop refusing everything", func(s *sim) { s.rules.ofAll = modelbroker.Allowed }
	}
}

func simBrokerFault(r *rand.Rand) (string, func(*sim)) {
	switch r.IntN(3) {
	case 0:
		return "the broker loses the session", (*sim).loseSession
	case 1:
		return "the broker restarts and reuses packet ids", (*sim).reuseIDs
	default:
		n := r.IntN(5)
		return fmt.Sprintf("the broker restarts behind a proxy that hangs up %d times", n), func(s *sim) {
			s.broker.HangUp()
			s.broker.Starting = n
		}
	}
}

func simTakeAside(r *rand.Rand) (string, func(*sim)) {
	what := oneOf(r, "retry", "discard")
	return what + " the oldest message set aside", func(s *sim) { s.takeAside(what == "retry") }
}

func simNewID(r *rand.Rand) (string, func(*sim)) {
	n := strconv.Itoa(r.Int())
	if r.IntN(2) == 0 {
		return "move the card to another board", func(s *sim) { s.board = "0" + n; s.die() }
	}
	return "restart with a new client id", func(s *sim) { s.chosenID = "node" + n; s.die() }
}
