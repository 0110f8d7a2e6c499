package session

import (
	"slices"
	"testing"
	"time"

	"example.com/dormouse/internal/lab/readings"
	"example.com/dormouse/internal/lab/testlink"
	"example.com/dormouse/persist"
)

func TestALargeMessageCrossesOnceAndAtTheLinksRate(t *testing.T) {
	for _, warm := range []bool{false, true} {
		onEachProfile(t, func(f *field, p testlink.Profile) {
			if warm {
				f.wake()
			}
			const size = 50_000
			s, began := f.open(), time.Now()
			defer s.Close()
			must(f.t, s.Deliver(f.t.Context(), persist.Message{Topic: "n", QoS: 1, Payload: readings.Random(0, size)}))
			took, trace := time.Since(began), f.Take()
			least := time.Duration(8*size)*time.Second/time.Duration(p.Rate) + p.WakeUp
			if trace.Bytes() > size*13/10 || took > least*12/10+5*p.RTT {
				f.t.Errorf("it took %d bytes and %v\n%v", trace.Bytes(), took, trace)
			}
		})
	}
}

func TestAnAlarmWaitsForLittleOfABacklog(t *testing.T) {
	onEachProfile(t, func(f *field, p testlink.Profile) {
		s := f.open()
		defer s.Close()
		must(f.t, s.Wake(f.t.Context()))
		for i := range min(p.Rate/1000, 200) {
			must(f.t, s.Publish(f.t.Context(), persist.Message{Topic: "n", QoS: 1, Payload: readings.Random(uint64(i), 8000)}))
		}
		var waits []time.Duration
		for s.Status().Queued > 0 {
			raised := time.Now()
			must(f.t, s.Deliver(f.t.Context(), persist.Message{Topic: "alarm", QoS: 1, Urgent: true}))
			waits = append(waits, time.Since(raised))
			time.Sleep(time.Second)
		}
		datagram := 8 * 1228 * time.Second / time.Duration(p.Rate)
		if slices.Max(waits) > 2*p.RTT+4*datagram+1500*time.Millisecond {
			f.t.Errorf("alarms waited %v", waits)
		}
	})
}
