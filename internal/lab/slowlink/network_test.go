//go:build full && linux

package slowlink

import (
	"net"
	"os/exec"
	"slices"
	"strings"
	"testing"
	"time"

	"example.com/dormouse/internal/lab/testbed"
	"example.com/dormouse/internal/lab/testlink"
	"example.com/dormouse/internal/packet"
)

const (
	// patience bounds a transfer. Only a failing test spends it.
	patience = 3 * time.Minute

	deviceID = "node1"
	topic    = "slow/data"
)

// A network is a device's link, with a gateway and Mosquitto at its far end.
type network struct {
	t        *testing.T
	link     *testlink.Link
	broker   *testbed.Mosquitto
	observer *testbed.Observer // of the device's topic and its will
	gateway  string
	state    string
}

func newNetwork(t *testing.T, shape testlink.Shape) *network {
	link, err := testlink.New(testlink.Config{Shape: shape})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(link.Close)
	host, pki := link.Server.IPv4().String(), testbed.NewPKI(t)
	cert := pki.Server(host)
	n := &network{t: t, link: link, gateway: net.JoinHostPort(host, packet.DefaultPort), state: t.TempDir()}
	gateway := testbed.Build(t, "./cmd/dormouse-gateway")
	n.within(link.Server, func() {
		n.broker = testbed.StartMosquitto(t, testbed.MosquittoConfig{PKI: pki, Cert: &cert, TLSHost: host})
		testbed.Start(t, exec.Command(gateway, "--state", t.TempDir(), "--listen", n.gateway, "--auth", "none",
			"--upstream", n.broker.URL(), "--cert", cert.CertFile, "--key", cert.KeyFile)).Await("dormouse pub")
	})
	conn, err := link.Server.Dial(t.Context(), "tcp", n.broker.Addr)
	if err != nil {
		t.Fatal(err)
	}
	n.observer = testbed.ObserveOn(t, conn, "slow/#")
	return n
}

func (n *network) within(end *testlink.Namespace, f func()) {
	if err := end.Do(func() error { f(); return nil }); err != nil {
		n.t.Fatal(err)
	}
}

func (n *network) quicURL() string { return "quic://" + n.gateway }

// start runs dormouse on the device, with a will.
func (n *network) start(url, input string, args ...string) (p *testbed.Process) {
	cmd := exec.Command(testbed.Build(n.t, "./cmd/dormouse"), slices.Concat(args, []string{
		"--broker", url, "--cafile", n.broker.PKI.CAFile, "--state", n.state, "-i", deviceID,
		"--will-topic", "slow/will", "--will-payload", "gone",
	})...)
	cmd.Stdin = strings.NewReader(input)
	n.within(n.link.Device, func() { p = testbed.Start(n.t, cmd) })
	return p
}

func (n *network) expectExit(p *testbed.Process, want int) {
	n.t.Helper()
	if !p.EndsWithin(patience) {
		n.t.Fatalf("dormouse is still running after %v", patience)
	}
	if code := p.Wait(); code != want {
		n.t.Fatalf("dormouse exited with %d, want %d", code, want)
	}
}

// expectOnly checks that the broker saw one connection, one copy of each payload,
// and no will.
func (n *network) expectOnly(payloads ...string) {
	n.t.Helper()
	for _, payload := range payloads {
		n.observer.Expect(topic, payload)
	}
	// A will would come as the broker sees the connection end, which it then logs.
	if _, ended := n.broker.AwaitWithin("Client "+deviceID+" ", patience); !ended {
		n.t.Fatal("the broker still has the device's connection")
	}
	n.observer.ExpectNothing("slow/marker")
	if count := n.broker.Connections(deviceID); count != 1 {
		n.t.Errorf("the device connected %d times", count)
	}
}
