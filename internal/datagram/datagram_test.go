package datagram

import (
	"bytes"
	"slices"
	"testing"
)

func TestOnlyAnInitialBeforeAHandshakePacketIsTrimmed(t *testing.T) {
	initial := []byte{typeInitial, 0, 0, 0, 1, 2, 'i', 'd', 0, 0, 3, 'a', 'c', 'k'}
	handshake, early := []byte{typeHandshake, 1}, []byte{0b1001_0000, 1}
	if got := Trim(slices.Concat(initial, handshake)); !bytes.Equal(got, handshake) {
		t.Errorf("left %x, want the Handshake packet", got)
	}
	for _, p := range [][]byte{initial, initial[:3], initial[:9], handshake, slices.Concat(initial, early), nil} {
		if got := Trim(p); !bytes.Equal(got, p) {
			t.Errorf("trimmed %x to %x", p, got)
		}
	}
}
