package testlink

import "time"

// DefaultDormantAfter is the silence after which a radio goes dormant, unless
// its [Shape] says otherwise.
const DefaultDormantAfter = 10 * time.Second

// Shape is what the link does to packets. The directions share the radio's
// dormancy and its outages; all else applies to each on its own. The zero value
// is a perfect link.
type Shape struct {
	RTT    time.Duration // half is spent each way
	Jitter time.Duration // each crossing takes up to this much longer, in order
	Rate   int64         // in bits a second; 0 is unlimited
	Queue  int           // bytes that can wait to be sent; 0 is a second's worth

	// WakeUp delays the first packet, in either direction, after a silence of
	// DormantAfter. Later packets queue behind it. A radio starts dormant.
	WakeUp       time.Duration
	DormantAfter time.Duration // by default DefaultDormantAfter

	Loss      float64       // the share of packets lost at random
	Burst     float64       // Loss comes in runs of this mean number of packets
	BurstTime time.Duration // or else in outages of this mean length
	Seed      uint64        // decides the pattern of Loss and Jitter

	DropEvery int  // lose every Nth packet
	PathMTU   int  // lose larger packets, with no ICMP error, as a bad tunnel does
	BlockUDP  bool // lose all UDP
}

// Models of the links that devices use. The figures are round ones, not
// recordings of a carrier.
var (
	LTE       = Shape{RTT: 60 * time.Millisecond, Rate: 5_000_000, Queue: 64_000, WakeUp: 260 * time.Millisecond}
	LTEM      = Shape{RTT: 200 * time.Millisecond, Rate: 300_000, Queue: 64_000, WakeUp: 300 * time.Millisecond}
	Satellite = Shape{RTT: 650 * time.Millisecond, Rate: 256_000, Queue: 64_000}
	GPRS      = Shape{RTT: 700 * time.Millisecond, Rate: 40_000, Queue: 64_000, WakeUp: time.Second}
	NBIoT     = Shape{RTT: 1600 * time.Millisecond, Rate: 25_000, Queue: 64_000, WakeUp: 1500 * time.Millisecond}
	Thin      = Shape{RTT: 600 * time.Millisecond, Rate: 9600, Queue: 6000}
)

// A Profile is a Shape with a name.
type Profile struct {
	Name string
	Shape
}

// Profiles lists the models, from the fastest to the thinnest.
var Profiles = []Profile{
	{"LTE", LTE},
	{"LTE-M", LTEM},
	{"Satellite", Satellite},
	{"2G", GPRS},
	{"NB-IoT", NBIoT},
	{"Thin", Thin},
}
