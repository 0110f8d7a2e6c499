package embedded

import (
	"testing"
	"testing/synctest"
	"time"

	"example.com/dormouse/internal/packet"
)

func TestAConnectionCarriesAMessageOnce(t *testing.T) {
	for qos, kind := range map[uint8]packet.Type{1: packet.TypePuback, 2: packet.TypePubrec} {
		synctest.Test(t, func(t *testing.T) {
			var u unacked
			p := &packet.Publish{Topic: "a", QoS: qos, ID: 1, Dup: true}
			if !u.offer(p) {
				t.Fatal("what an earlier connection left was kept back")
			}
			u.answered(&packet.Ack{Kind: packet.TypePubrel, ID: 1}) // about a message of the client's own
			for range 1000 {
				if time.Sleep(natsRepeat); u.offer(p) {
					t.Fatal("a repeat was let through")
				}
			}
			u.answered(&packet.Ack{Kind: kind, ID: 1})
			for id := range uint16(sessionWindow) {
				u.offer(&packet.Publish{QoS: qos, ID: id + 2})
				u.answered(&packet.Ack{Kind: kind, ID: id + 2})
			}
			if u.offer(p) {
				t.Error("a copy that crossed the acknowledgement was let through")
			}
			if p.Dup = false; !u.offer(p) {
				t.Error("a new message with the same id was kept back")
			}
		})
	}
}

func TestAnAcknowledgementKeepsClearOfARepeat(t *testing.T) {
	for age, want := range map[time.Duration]time.Duration{
		time.Second:                   0,
		natsRepeat - time.Millisecond: repeatMargin + time.Millisecond,
		natsRepeat + time.Millisecond: repeatMargin - time.Millisecond,
		natsRepeat + time.Second:      0,
	} {
		synctest.Test(t, func(t *testing.T) {
			var u unacked
			u.offer(&packet.Publish{QoS: 1, ID: 1})
			time.Sleep(age)
			if got := u.answered(&packet.Ack{Kind: packet.TypePuback, ID: 1}); got != want {
				t.Errorf("after %v it waits %v, want %v", age, got, want)
			}
		})
	}
}
