package route

import (
	"cmp"
	"time"

	"example.com/dormouse/internal/packet"
	"example.com/dormouse/persist"
)

// A broker earns boldness. This file has what it shows of its ways in MQTT.

// maxWary is how often a broker must hang up on packets that precede its CONNACK,
// and at once accept a CONNECT without them, before that is taken for its way.
const maxWary = 2

// learning is what a process has yet to make sense of.
type learning struct {
	hangUps  int  // connections in a row that the broker closed before CONNACK
	wasBold  bool // the last of them had packets behind CONNECT
	took311  bool // it has just accepted a probe with 3.1.1
	closedV5 int  // how often it has then hung up on MQTT 5
}

// ChooseVersion returns the version for a connection, and whether that is only a probe.
//
// Some old brokers refuse MQTT 5 by hanging up, as does a proxy whose broker is
// starting. So after hang-ups the client asks, with a CONNECT and nothing else,
// whether 3.1.1 is accepted, and settles for it only if MQTT 5 then fails again.
func (b *Broker) ChooseVersion(wanted packet.Version) (v packet.Version, probe bool) {
	switch {
	case wanted != 0:
		return wanted, false
	case packet.Version(b.Version) == packet.V311 && (!b.doubts(waysLast) || !b.Limits.Known || b.hangUps > 0):
		return packet.V311, false
	case !b.took311 && b.hangUps > 0 && b.hangUps%2 == 0:
		return packet.V311, true
	}
	return packet.V5, false
}

// speaks reports whether the remembered limits are those of v. A broker that speaks
// MQTT 5 keeps that version's.
func (b *Broker) speaks(v packet.Version) bool {
	return (packet.Version(b.Version) == packet.V5) == (v == packet.V5)
}

// Knows reports whether Limits hold for a connection of version v.
func (b *Broker) Knows(v packet.Version) bool { return b.Limits.Known && b.speaks(v) }

// MayPipeline reports whether packets may follow CONNECT without waiting for its
// answer. Some brokers act on them though they refuse the connection, some hang
// up, and any may have a smaller window than was guessed. The gateway holds them
// back itself.
func (b *Broker) MayPipeline(v packet.Version, gateway bool) bool {
	wary := b.Wary >= maxWary && !b.doubts(waysLast)
	return (b.Knows(v) || gateway) && !wary && b.hangUps == 0 && !b.took311
}

// HungUp notes that the broker has closed a connection before CONNACK, and reports
// whether that settles it for 3.1.1.
func (b *Broker) HungUp(pipelined bool) (settled bool) {
	b.hangUps++
	if b.wasBold = pipelined; !b.took311 {
		return false
	}
	b.took311, b.hangUps = false, 2 // so, another probe
	b.closedV5++
	if settled = b.closedV5 > 1 || packet.Version(b.Version) != packet.V5; settled {
		b.Version, b.Limits, b.learning = uint8(packet.V311), persist.Limits{}, learning{}
	}
	return settled
}

// Probed notes that the broker has accepted a probe.
func (b *Broker) Probed() { b.took311 = true }

// Refused notes a CONNACK that refuses the connection.
func (b *Broker) Refused() { b.learning = learning{} }

// Accepted notes one that accepts it.
func (b *Broker) Accepted(v packet.Version, limits persist.Limits, pipelined bool) {
	if pipelined {
		b.Wary = 0
	} else if b.hangUps == 1 && b.wasBold {
		b.Wary = min(b.Wary+1, maxWary)
	}
	// 3.1.1 is remembered only when 5 was refused, not when it was the user's choice.
	if v == packet.V5 {
		b.Version = uint8(packet.V5)
	}
	if b.speaks(v) {
		b.Limits = limits
	}
	b.learning, b.pace = learning{}, b.NextHeld
}

// Most brokers send all that they held for a client before they answer a ping. But NATS
// may answer first, and AWS IoT hands out ten a second. So a client lingers until a broker
// has shown its pace, and then for a few times that.
const (
	shortLook = 300 * time.Millisecond
	// LongLook is the longest pause that is taken for a broker's pace.
	LongLook = 1200 * time.Millisecond
)

// Held notes the pause before the nth message of a connection, which the broker may have held.
func (b *Broker) Held(n int, pause time.Duration) {
	switch pause = max(pause, 1); n { // 0 would mean unknown
	case 1:
		b.FirstHeld, b.NextHeld = pause, cmp.Or(b.NextHeld, shortLook/3)
	case 2:
		b.NextHeld = pause
	default:
		b.NextHeld = max(b.NextHeld, pause)
	}
}

// Linger returns how long to wait for another held message, after n of them.
func (b *Broker) Linger(n int, gateway bool) time.Duration {
	const lookEvery = 8 // connections, until its pace is known
	pace := b.FirstHeld
	if n > 0 {
		pace = b.pace
	}
	switch {
	case b.doubts(paceLasts), pace == 0 && (n > 0 || b.Flight%lookEvery == 2):
		return LongLook
	case pace == 0 && !gateway: // a wake through the gateway is too short to bear that each time
		return shortLook
	case n > 0: // a pace that was misjudged would show no later message to correct it
		pace = max(pace, shortLook/3)
	}
	return min(3*pace, LongLook).Truncate(time.Millisecond)
}
