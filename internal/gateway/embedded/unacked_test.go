package embedded

import (
	"bytes"
	"testing"
	"testing/synctest"
	"time"

	"example.com/dormouse/internal/packet"
)

// copies returns how many bytes have been repeated so far.
func copies(u *unacked) int {
	u.writing.Lock()
	defer u.writing.Unlock()
	return u.client.(*bytes.Buffer).Len()
}

func TestASlowLinkCarriesNoCopies(t *testing.T) {
	for _, size := range []int{20, 2000, 300_000} {
		synctest.Test(t, func(t *testing.T) {
			const total, bytesPerSecond = 50, 1000
			u := &unacked{client: new(bytes.Buffer)}
			defer u.stop()
			p := &packet.Publish{Topic: "a", QoS: 1, Payload: make([]byte, size)}
			for p.ID = 1; p.ID <= total; p.ID++ {
				u.offer(p)
			}
			p.Dup = true
			for p.ID = 1; p.ID <= total; p.ID++ {
				time.Sleep(time.Second + time.Duration(size)*time.Second/bytesPerSecond)
				if u.offer(p) || copies(u) > 0 {
					t.Fatalf("a copy went before message %d of %d bytes had arrived", p.ID, size)
				}
				u.answered(&packet.Ack{Kind: packet.TypePuback, ID: p.ID})
			}
		})
	}
}

func TestRepeatsGrowRareAndEndWithPubrec(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		u := &unacked{client: new(bytes.Buffer)}
		defer u.stop()
		p := &packet.Publish{Topic: "a", QoS: 2, ID: 1}
		u.offer(p)
		time.Sleep(time.Minute)
		u.answered(&packet.Ack{Kind: packet.TypePubrec, ID: 1})
		time.Sleep(time.Hour)
		if got := copies(u) / p.Size(packet.V311); got != 4 {
			t.Errorf("%d copies, want 4", got)
		}
		if p.Dup = true; u.offer(p) {
			t.Error("a copy that crossed the PUBREC was let through")
		}
	})
}
