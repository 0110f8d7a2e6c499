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

// Hold returns what to send now, in place of p. An Initial goes by itself, since
// the server may be waiting for it.
func (h *Holder) Hold(p []byte) [][]byte {
	switch {
	case h.On && startsWith(p, typeInitial):
		return [][]byte{p}
	case h.On && len(h.held) < maxHeld:
		h.held = append(h.held, bytes.Clone(p))
		return nil
	}
	return append(h.Take(), p)
}

// Idle reports whether Hold would return just p.
func (h *Holder) Idle() bool { return !h.On && h.held == nil }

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
