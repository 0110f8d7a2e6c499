package testlink

import (
	"encoding/binary"
	"net/netip"
	"time"
)

// firstPublicPort starts a range that Linux does not use for outgoing connections.
const firstPublicPort = 1024

// NAT describes a carrier's NAT, on the server's side of the radio. It keeps a
// mapping for each flow, which only packets from the device make and refresh.
// A packet for the device that has no mapping is dropped before it reaches the
// radio, so it is in no [Trace]. Addresses are not translated, and a trace shows
// the device's own ports. The zero value is no NAT.
type NAT struct {
	UDP, TCP time.Duration // how long a mapping lasts; 0 is for ever
	NewPort  bool          // each new mapping has a new port, instead of the device's
}

// A flow is a conversation, as one side of the NAT sees it.
type flow struct {
	protocol       Protocol
	device, server netip.AddrPort
}

type mapping struct {
	private, public flow
	refreshed       time.Time
}

// A translator is the state of a NAT.
type translator struct {
	NAT
	byPrivate, byPublic map[flow]*mapping
	issued              uint16 // ports so far
}

func newTranslator(n NAT) *translator {
	return &translator{NAT: n, byPrivate: make(map[flow]*mapping), byPublic: make(map[flow]*mapping)}
}

// translate rewrites a packet that reaches the NAT, and reports whether it passes.
func (t *translator) translate(d Direction, data []byte, now time.Time) bool {
	if t.NAT == (NAT{}) {
		return true
	}
	h, ok := findPorts(d, data)
	if !ok {
		return true
	}
	if d == Down {
		m := t.byPublic[h.flow]
		if !t.alive(m, now) {
			return false
		}
		h.setDevicePort(m.private.device.Port())
		return true
	}
	m := t.byPrivate[h.flow]
	if !t.alive(m, now) {
		if h.quoted {
			return false
		}
		m = t.replace(m, h.flow)
	}
	if !h.quoted { // RFC 5508, section 4.3: an ICMP error refreshes nothing
		m.refreshed = now
	}
	h.setDevicePort(m.public.device.Port())
	return true
}

func (t *translator) alive(m *mapping, now time.Time) bool {
	if m == nil {
		return false
	}
	lifetime := t.UDP
	if m.private.protocol == TCP {
		lifetime = t.TCP
	}
	return lifetime == 0 || now.Sub(m.refreshed) < lifetime
}

// replace maps a flow anew. Old is its expired mapping, or nil.
func (t *translator) replace(old *mapping, f flow) *mapping {
	if old != nil {
		delete(t.byPublic, old.public)
	}
	m := &mapping{private: f, public: f}
	if t.NewPort {
		m.public.device = netip.AddrPortFrom(f.device.Addr(), firstPublicPort+t.issued)
		t.issued++
	}
	t.byPrivate[m.private], t.byPublic[m.public] = m, m
	return m
}

// A portHeader is the part of a packet that a NAT reads and rewrites.
type portHeader struct {
	flow
	quoted         bool   // in an ICMP error
	port, checksum []byte // the device's port, and the checksum that covers it
}

// findPorts returns false for a packet that belongs to no TCP or UDP flow.
func findPorts(d Direction, data []byte) (h portHeader, ok bool) {
	const icmpHeader, icmpChecksum, leastQuote = 8, 2, 28
	p, body := parse(data), ipBody(data)
	if isICMPError(p.Protocol, body) && len(body) >= icmpHeader+leastQuote {
		h.quoted, h.checksum = true, body[icmpChecksum:]
		// It quotes a packet that went the other way.
		d, p, body = Up+Down-d, parse(body[icmpHeader:]), ipBody(body[icmpHeader:])
	}
	checksumAt, ok := checksumOffset[p.Protocol]
	if !ok || len(body) == 0 {
		return h, false
	}
	if !h.quoted {
		h.checksum = body[checksumAt:]
	}
	h.flow, h.port = flow{p.Protocol, p.From, p.To}, body
	if d == Down {
		h.flow, h.port = flow{p.Protocol, p.To, p.From}, body[2:]
	}
	return h, true
}

var checksumOffset = map[Protocol]int{TCP: 16, UDP: 6}

func isICMPError(p Protocol, body []byte) bool {
	const unreachable, firstInformational = 3, 128
	return len(body) > 0 && (p == ICMP && body[0] == unreachable || p == ICMPv6 && body[0] < firstInformational)
}

// setDevicePort updates the checksum as RFC 1624 describes.
func (h portHeader) setDevicePort(port uint16) {
	sum := uint32(^binary.BigEndian.Uint16(h.checksum)) + uint32(^binary.BigEndian.Uint16(h.port)) + uint32(port)
	for sum > 0xffff {
		sum = sum&0xffff + sum>>16
	}
	checksum := ^uint16(sum)
	if checksum == 0 {
		checksum = 0xffff // the same in ones' complement, and to UDP 0 means none
	}
	binary.BigEndian.PutUint16(h.port, port)
	binary.BigEndian.PutUint16(h.checksum, checksum)
}
