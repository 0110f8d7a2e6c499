package testlink

import (
	"encoding/binary"
	"fmt"
	"net/netip"
	"strings"
	"time"
)

// MaxTrace is the most packets that a [Trace] holds.
const MaxTrace = 1 << 20

// A Protocol is an IP protocol number.
type Protocol uint8

// The protocols that cross the link.
const (
	ICMP   Protocol = 1
	TCP    Protocol = 6
	UDP    Protocol = 17
	ICMPv6 Protocol = 58
)

// A Packet is an IP packet that one end sent.
type Packet struct {
	Sent      time.Time
	Direction Direction
	Size      int // with the IP header
	Protocol  Protocol
	From, To  netip.AddrPort // ports are 0 except for TCP and UDP
	Lost      bool

	Flags byte // TCP's flags, or the first byte that UDP carries
}

// A Trace is the packets of both directions, in the order they were sent.
type Trace []Packet

// Only returns the packets of one direction.
func (t Trace) Only(d Direction) Trace {
	var only Trace
	for _, p := range t {
		if p.Direction == d {
			only = append(only, p)
		}
	}
	return only
}

// Bytes returns the total size of the packets, lost ones included.
func (t Trace) Bytes() int {
	total := 0
	for _, p := range t {
		total += p.Size
	}
	return total
}

// Span returns the time from the first packet to the last.
func (t Trace) Span() time.Duration {
	if len(t) == 0 {
		return 0
	}
	return t[len(t)-1].Sent.Sub(t[0].Sent)
}

// WakeUps returns how often a radio that goes dormant after a silence of gap
// had to wake: for the first packet, and for each that follows such a silence.
func (t Trace) WakeUps(gap time.Duration) int {
	count := 0
	for i, p := range t {
		if i == 0 || p.Sent.Sub(t[i-1].Sent) >= gap {
			count++
		}
	}
	return count
}

// String gives a line to each packet, timed from the first.
func (t Trace) String() string {
	var b strings.Builder
	for _, p := range t {
		fmt.Fprintf(&b, "%8.2f ms  %-4s %5d  %s", p.Sent.Sub(t[0].Sent).Seconds()*1000,
			[...]string{Up: "up", Down: "down"}[p.Direction], p.Size, p.kind())
		if p.Lost {
			b.WriteString(" (lost)")
		}
		b.WriteByte('\n')
	}
	return b.String()
}

// kind takes all UDP for QUIC version 1, and names a datagram's first packet.
func (p Packet) kind() string {
	const longHeader = 0x80
	switch p.Protocol {
	case TCP:
		kind := "TCP"
		for bit, name := range []string{" FIN", " SYN", " RST", " PSH", " ACK"} {
			if p.Flags>>bit&1 != 0 {
				kind += name
			}
		}
		return kind
	case UDP:
		if p.Flags&longHeader == 0 {
			return "QUIC 1-RTT"
		}
		return "QUIC " + [...]string{"Initial", "0-RTT", "Handshake", "Retry"}[p.Flags>>4&3]
	case ICMP, ICMPv6:
		return "ICMP"
	}
	return fmt.Sprint("protocol ", p.Protocol)
}

// parse reads the headers of an IP packet, which a kernel made and so is whole.
func parse(data []byte) Packet {
	p := Packet{Size: len(data)}
	var from, to netip.Addr
	if data[0]>>4 == 4 {
		p.Protocol = Protocol(data[9])
		from, to = netip.AddrFrom4([4]byte(data[12:])), netip.AddrFrom4([4]byte(data[16:]))
	} else {
		p.Protocol = Protocol(data[6])
		from, to = netip.AddrFrom16([16]byte(data[8:])), netip.AddrFrom16([16]byte(data[24:]))
	}

	body := ipBody(data)
	var fromPort, toPort uint16
	if flagsAt, ok := flagsOffset[p.Protocol]; ok && len(body) >= 4 {
		fromPort, toPort = binary.BigEndian.Uint16(body), binary.BigEndian.Uint16(body[2:])
		if flagsAt < len(body) {
			p.Flags = body[flagsAt]
		}
	}
	p.From, p.To = netip.AddrPortFrom(from, fromPort), netip.AddrPortFrom(to, toPort)
	return p
}

// ipBody returns what follows the IP header, or nil in a later fragment.
func ipBody(data []byte) []byte {
	if data[0]>>4 != 4 {
		return data[40:]
	}
	if fragmentOffset := binary.BigEndian.Uint16(data[6:]) & 0x1fff; fragmentOffset != 0 {
		return nil
	}
	return data[data[0]&0xf*4:]
}

var flagsOffset = map[Protocol]int{TCP: 13, UDP: 8}
