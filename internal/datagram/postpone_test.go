package datagram

import (
	"testing"
	"time"
)

func TestOnlyTheNewestRetransmissionFollowsAWakingRadio(t *testing.T) {
	o := Postponer{Patience: 400 * time.Millisecond}
	o.Received(at(0))
	for _, step := range []struct {
		name     string
		ms, want int
		size     int
	}{
		{"while the radio is up", 1000, 0, 80}, {"its retransmission", 1100, 0, 80},
		{"after a silence", 60_000, 0, 80}, {"its retransmission", 60_100, 300, 80}, {"another", 60_300, 100, 81},
		{"part of a large message", 60_310, 0, Size},
	} {
		if got := o.Postpone(make([]byte, step.size), at(step.ms)); got != time.Duration(step.want)*time.Millisecond {
			t.Errorf("%s: postponed by %v, want %d ms", step.name, got, step.want)
		}
	}
	if len(o.Take(at(60_400))[0]) != 81 || o.Take(at(60_400)) != nil {
		t.Error("want the newest, once")
	}
	if o.Postpone(nil, at(60_700)) != 500*time.Millisecond || o.Postpone(nil, at(61_300)) != 0 || o.Postpone(nil, at(61_300)) != 2600*time.Millisecond {
		t.Error("while the reply is overdue, want one retransmission each time that the wait has tripled")
	}
	o.Received(at(61_400))
	o.Postpone(nil, at(120_000))
	o.Postpone(nil, at(120_100))
	if o.Received(at(120_400)); o.Take(at(130_000)) != nil || o.Postpone(nil, at(120_425)) != 0 || o.Postpone(nil, at(120_700)) != 300*time.Millisecond {
		t.Error("after a reply, want the retransmission dropped, the acknowledgement sent, and the next one kept back")
	}
}
