//go:build full && linux

package slowlink

import (
	"fmt"
	"strings"
	"sync"
	"testing"
	"time"

	"example.com/dormouse/internal/lab/testbed"
	"example.com/dormouse/internal/lab/testlink"
)

const exitStored = 75

var large = strings.Repeat("x", 50_000)

// The cases only wait, so all run at once. T.Parallel would allow one for each processor.
func TestSlowLinks(t *testing.T) {
	var wg sync.WaitGroup
	for name, test := range map[string]func(*testing.T){
		"a large message goes up over QUIC":               uploadOverQUIC,
		"a large message goes up over TLS":                uploadOverTLS,
		"a large message comes down over TLS":             downloadOverTLS,
		"a message outlasts the keep-alive on one stream": uploadBeyondKeepAlive,
		"a backlog drains over QUIC":                      flushOverQUIC,
		"first contact on NB-IoT is delivered":            firstContact,
	} {
		wg.Go(func() { t.Run(name, test) })
	}
	wg.Wait()
}

func (n *network) upload(url, payload string, flags ...string) {
	n.t.Helper()
	n.expectExit(n.start(url, payload, append([]string{"pub", "-q", "1", "-t", topic, "-s"}, flags...)...), 0)
	n.expectOnly(payload)
}

func uploadOverQUIC(t *testing.T) {
	n := newNetwork(t, testlink.Thin)
	n.upload(n.quicURL(), large)
}

func uploadOverTLS(t *testing.T) {
	n := newNetwork(t, testlink.Thin)
	n.upload(n.broker.TLSURL(), large)
}

func downloadOverTLS(t *testing.T) {
	n := newNetwork(t, testlink.Thin)
	n.observer.Send(testbed.Message{Topic: topic, Payload: large, QoS: 1, Retain: true})
	sub := n.start(n.broker.TLSURL(), "", "sub", "-q", "1", "-t", topic, "-C", "1")
	n.expectExit(sub, 0)
	if copies := len(sub.Matching(large)); copies != 1 {
		t.Errorf("the device printed %d copies", copies)
	}
	n.expectOnly(large)
}

func uploadBeyondKeepAlive(t *testing.T) {
	n := newNetwork(t, testlink.Shape{RTT: 100 * time.Millisecond, Rate: 20_000 * 8, Queue: 64_000})
	n.upload(n.quicURL(), strings.Repeat("x", 300_000), "--streams", "1", "-k", "5")
}

func flushOverQUIC(t *testing.T) {
	n := newNetwork(t, testlink.Thin)
	var backlog []string
	for i := range 250 {
		backlog = append(backlog, fmt.Sprintf("%0200d", i))
	}
	n.expectExit(n.start(n.quicURL(), strings.Join(backlog, "\n")+"\n", "pub", "-q", "1", "-t", topic, "-l", "--timeout", "0"), exitStored)
	n.expectExit(n.start(n.quicURL(), "", "flush"), 0)
	n.expectOnly(backlog...)
}

func firstContact(t *testing.T) {
	n := newNetwork(t, testlink.NBIoT)
	n.upload(n.quicURL(), "21.5")
}
