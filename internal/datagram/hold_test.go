package datagram

import "testing"

func TestAHolderKeepsAFewDatagramsAndNeverAnInitial(t *testing.T) {
	h := Holder{On: true}
	if h.Hold([]byte{typeInitial}) {
		t.Error("held an Initial, which the server may be waiting for")
	}
	for i := range maxHeld + 1 {
		if held := h.Hold([]byte{typeHandshake}); held != (i < maxHeld) {
			t.Errorf("datagram %d: held is %t", i, held)
		}
	}
	if n := len(h.Take()); n != maxHeld || h.Hold([]byte{typeHandshake}) {
		t.Errorf("took %d, want %d and then no more holding", n, maxHeld)
	}
}
