package main

import (
	"bytes"
	"fmt"
	"io"
	"net"
	"net/http"
	"os/exec"
	"slices"
	"strconv"
	"strings"
	"time"

	"example.com/dormouse/internal/lab/testbed"
	"example.com/dormouse/sdk"
)

const (
	clusterDevices = 20
	clusterPace    = 250 * time.Millisecond // between wakes
	clusterTopic   = "bench/cluster"

	heldFlights = `early_flights_total{verdict="held"}`
	newFlights  = `early_flights_total{verdict="new"}`
)

// A clusterGateway is a process that comes back on the same ports.
type clusterGateway struct {
	*testbed.Process
	run           *run
	addr, metrics string
	args          []string
}

// cluster measures wakes that go to three gateways in turn, and then replays them all.
func cluster(r *run) {
	n := r.samples(1000, 12)
	store, broker := testbed.StartNATS(r), testbed.StartMosquitto(r, testbed.MosquittoConfig{Extra: []string{unlimitedQueue}})
	observer, cert := testbed.Observe(r, broker.Addr, clusterTopic), broker.PKI.Server(loopback)
	var gateways []*clusterGateway
	for range 3 {
		g := &clusterGateway{run: r, addr: testbed.FreeAddr(r), metrics: testbed.FreeAddr(r)}
		g.args = append(store.Flags(), "--state", r.TempDir(), "--listen", g.addr, "--metrics-listen", g.metrics,
			"--upstream", broker.URL(), "--cert", cert.CertFile, "--key", cert.KeyFile)
		g.start()
		gateways = append(gateways, g)
	}
	awaitUp := func() {
		for _, g := range gateways {
			g.await("cluster_up", 1)
		}
	}
	awaitUp()

	balancer := testbed.NewRelay(r, gateways[0].addr)
	balancer.SetDelay(wakeRTT / 2)
	var acknowledged series
	var flights [][][]byte
	var early int // wakes that did not wait for the handshake
	missing := map[string]bool{}
	wake := func(c *sdk.Client, payload string) {
		ctx := testbed.Context(r)
		missing[payload] = true
		balancer.Record()
		r.check(c.Publish(ctx, sdk.Message{Topic: clusterTopic, Payload: []byte(payload), QoS: 1}))
		r.check(c.Flush(ctx))
		_, err := c.Sleep(ctx)
		r.check(err)
	}
	devices := make([]*sdk.Client, r.samples(clusterDevices, 3))
	for i := range devices {
		c, err := sdk.Open(testbed.Context(r), sdk.Config{Brokers: []string{"quic://" + balancer.Addr()}, StateDir: r.TempDir(), CAFile: broker.PKI.CAFile})
		r.check(err)
		r.Cleanup(func() { r.check(c.Close()) })
		devices[i] = c
		wake(c, fmt.Sprint("first contact ", i))
	}

	alive, pace := gateways, time.NewTicker(clusterPace)
	defer pace.Stop()
	for i := range n {
		<-pace.C
		switch i {
		case n / 3:
			gateways[2].Kill()
			alive = gateways[:2]
		case n / 2:
			store.Leader("dormouse-records").Kill()
		case 2 * n / 3:
			gateways[2].start()
			alive = gateways
		}
		balancer.Retarget(alive[(i+i/len(devices)*2)%len(alive)].addr)
		c := devices[i%len(devices)]
		wake(c, strconv.Itoa(i))
		last := c.Status().Connection
		acknowledged = append(acknowledged, float64(last.Acknowledged.Sub(last.Started))/float64(wakeRTT))
		if last.Handshake == sdk.HandshakeEarly {
			early++
		}
		flights = append(flights, firstFlight(balancer.Recorded()))
	}
	// drain counts the messages at the broker since it was last called.
	drain := func() (count int) {
		observer.Publish(clusterTopic, "end")
		for m := observer.Next(); m.Payload != "end"; m = observer.Next() {
			delete(missing, m.Payload)
			count++
		}
		return count
	}
	repeated := drain() - n - len(devices) + len(missing)

	awaitUp() // or replays would be held for want of a store
	var held, acted int
	for _, g := range gateways {
		h, a := g.replay(flights)
		held, acted = held+h, acted+a
	}
	delivered := drain()

	prompt := len(slices.DeleteFunc(slices.Clone(acknowledged), func(x float64) bool { return x > 1.2 }))
	r.paragraph("%d devices wake %d times in all, one every %v, through one address with a round trip of %v. Three gateways take turns. "+
		"One is killed and later restarted, and the NATS server that leads the replay records is killed for good. "+
		"Then each first flight is sent again to each gateway.", len(devices), n, clusterPace, wakeRTT)
	r.table([]string{"Acknowledged, RTT", "Within 1.2 RTT", "Not held", "Lost", "Repeated", "Replays held", "Replays acted on"}, [][]string{{
		acknowledged.String(), strconv.Itoa(prompt), strconv.Itoa(early),
		strconv.Itoa(len(missing)), strconv.Itoa(repeated), strconv.Itoa(held), strconv.Itoa(acted),
	}})
	r.targets(
		atMost("Messages lost", float64(len(missing)), 0),
		atLeast("Wakes acknowledged within 1.2 RTT, %", 100*float64(prompt)/float64(n), 95),
		always("A replay is read and held", held, n*len(gateways)),
		atMost("Replays acted on, and messages from them", float64(acted+delivered), 0),
	)
}

func (g *clusterGateway) start() {
	g.Process = testbed.Start(g.run, exec.Command(g.run.command("dormouse-gateway"), g.args...))
	g.Await("dormouse pub")
}

// replay sends each flight until the gateway has given its verdict, or plainly will not.
func (g *clusterGateway) replay(flights [][][]byte) (held, acted int) {
	held, acted = g.metric(heldFlights), g.metric(newFlights)
	verdicts := func() int { return g.metric(heldFlights) + g.metric(newFlights) }
	for _, flight := range flights {
		before := verdicts()
		conn, err := net.Dial("udp", g.addr)
		g.run.check(err)
		for limit := time.Now().Add(5 * time.Second); verdicts() == before && time.Now().Before(limit); time.Sleep(2 * time.Millisecond) {
			for _, datagram := range flight {
				_, err := conn.Write(datagram)
				g.run.check(err)
			}
		}
		conn.Close()
	}
	return g.metric(heldFlights) - held, g.metric(newFlights) - acted
}

func (g *clusterGateway) metric(name string) (value int) {
	request, err := http.NewRequestWithContext(testbed.Context(g.run), http.MethodGet, "http://"+g.metrics+"/metrics", nil)
	g.run.check(err)
	response, err := http.DefaultClient.Do(request)
	g.run.check(err)
	defer response.Body.Close()
	page, err := io.ReadAll(response.Body)
	g.run.check(err)
	_, rest, _ := strings.Cut(string(page), "dormouse_gateway_"+name+" ")
	_, err = fmt.Sscan(rest, &value)
	g.run.check(err)
	return value
}

func (g *clusterGateway) await(name string, value int) {
	for limit := time.Now().Add(testbed.Patience); g.metric(name) != value; time.Sleep(50 * time.Millisecond) {
		if time.Now().After(limit) {
			g.run.Fatalf("%s did not become %d", name, value)
		}
	}
}

// firstFlight keeps a wake's datagrams from before any answer, which bear the
// connection id that the client made up. The last wake's close may come first.
func firstFlight(datagrams [][]byte) [][]byte {
	const idAt, helloSize = 6, 1200 // the id follows the flags, the version and its length
	hello := datagrams[slices.IndexFunc(datagrams, func(d []byte) bool { return len(d) >= helloSize })]
	header := hello[1 : idAt+hello[idAt-1]]
	return slices.DeleteFunc(datagrams, func(d []byte) bool { return !bytes.HasPrefix(d[1:], header) })
}
