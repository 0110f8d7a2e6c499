package datagram

import "testing"

func TestAHolderKeepsAFewDatagramsAndNeverAnInitial(t *testing.T) {
	h := Holder{On: true}
	for range maxHeld {
		if len(h.Hold(finished)) != 0 || len(h.Hold(hello)) != 1 {
			t.Fatal("want the end of the handshake held, and an Initial let through")
		}
	}
	if n := len(h.Hold(finished)); n != maxHeld+1 || !h.Idle() {
		t.Errorf("one too many released %d, want %d and then no more holding", n, maxHeld+1)
	}
}
