package datagram

import "bytes"

// maxHeld is how many datagrams a short wake has cause to send while it waits.
const maxHeld = 4

// A Holder keeps back the end of a handshake. The client's Finished makes the
// gateway send a ticket, which would reach a node that has left and draw an ICMP
// error a round trip later. A wake that ends in time sends only its close.
type Holder struct {
	On   bool
	held [][]byte
}

// Hold reports whether it has kept a copy of p. If not, what Take returns must
// be sent first.
func (h *Holder) Hold(p []byte) bool {
	if !h.On || len(h.held) == maxHeld || startsWith(p, typeInitial) {
		return false
	}
	h.held = append(h.held, bytes.Clone(p))
	return true
}

// Defer keeps a copy of p for Take, even if the Holder is off, provided that p is
// too small to be more than a PING in early data. quic-go sends one if the
// handshake lasts 300 ms, and its acknowledgement would outlast a short wake.
func (h *Holder) Defer(p []byte) bool {
	const pingSize = 50 // with the longest connection id
	if len(p) > pingSize || !startsWith(p, typeEarly) || len(h.held) > 0 {
		return false
	}
	h.held = append(h.held, bytes.Clone(p))
	return true
}

// Take returns what is held, and holds no more.
func (h *Holder) Take() [][]byte {
	held := h.held
	*h = Holder{}
	return held
}
