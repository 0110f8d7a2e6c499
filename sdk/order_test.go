//go:build full

package sdk_test

import (
	"fmt"
	"math/rand/v2"
	"strconv"
	"strings"
	"testing"
	"time"

	"example.com/dormouse/internal/gateway"
	"example.com/dormouse/internal/lab/testbed"
	"example.com/dormouse/sdk"
)

func TestEachTopicKeepsItsOrderThroughLossReconnectsAndRestarts(t *testing.T) {
	t.Parallel()
	for seed := range uint64(4) {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			t.Parallel()
			broker := testbed.StartMosquitto(t, testbed.MosquittoConfig{})
			gw := testbed.Gateway(t, gateway.Config{Upstream: broker.URL()})
			s, relay := gatewaySite(gw).relayed(t)
			observer := open(t, site{scheme: "mqtt://", addr: broker.Addr}.config(t))
			in := observer.subscribe("+", 0) // at one QoS, so that its own connection reorders nothing
			observer.wake()
			loss := rand.New(rand.NewPCG(seed, 1))
			relay.SetDrop(func(testbed.Datagram) bool { return loss.IntN(12) == 0 })
			relay.SetDelay(time.Millisecond)

			cfg := s.config(t)
			cfg.Version = []sdk.Version{sdk.MQTT5, sdk.MQTT311}[seed%2]
			d, random := open(t, cfg), rand.New(rand.NewPCG(seed, 2))
			owed := make(map[int]bool) // all but QoS 0
			for i := range 200 {
				m := message(strconv.Itoa(random.IntN(5)), strconv.Itoa(i)+strings.Repeat(" ", random.IntN(3)*1500), uint8(random.IntN(3)))
				m.Urgent = random.IntN(4) == 0
				if m.QoS > 0 {
					owed[i] = true
				}
				d.publish(m)
				switch {
				case i%50 == 49:
					d.close()
					d = open(t, cfg)
				case i%100 == 70:
					gw.Config.Listen = "127.0.0.1:0" // the old port may not be free at once
					gw.Restart()
					relay.Retarget(gw.Addr())
				case random.IntN(8) == 0:
					d.wake()
				}
			}
			must(t, d.Flush(d.ctx))

			seen, last := make(map[int]bool), make(map[string]int)
			for len(owed) > 0 {
				m := in.next()
				i, err := strconv.Atoi(strings.TrimSpace(string(m.Payload)))
				must(t, err)
				if seen[i] {
					continue
				}
				if i < last[m.Topic] {
					t.Fatalf("on topic %s, %d first arrived after %d", m.Topic, i, last[m.Topic])
				}
				seen[i], last[m.Topic] = true, i
				delete(owed, i)
			}
		})
	}
}
