package testbed_test

import (
	"crypto/tls"
	"os/exec"
	"testing"

	"example.com/dormouse/internal/gateway"
	"example.com/dormouse/internal/lab/testbed"
	"example.com/dormouse/internal/packet"
)

func TestGatewayRestartsWithItsPortsAndCA(t *testing.T) {
	g := testbed.Gateway(t, gateway.Config{})
	addr, broker, config := g.Addr(), g.BrokerAddr(), g.ClientTLS()
	g.Restart()

	observer := testbed.Observe(t, broker, "door")
	conn, err := tls.Dial("tcp", addr, config)
	must(t, err)
	defer conn.Close()
	testbed.NewStream(t, conn, conn, packet.V311).Send(
		&packet.Connect{ClientID: "shed", CleanStart: true},
		&packet.Publish{Topic: "door", Payload: []byte("open"), QoS: 1, ID: 1})
	observer.Expect("door", "open")
	observer.ExpectNothing("door")
}

func TestABuiltCommandRunsAndIsHeard(t *testing.T) {
	p := testbed.Start(t, exec.Command(testbed.Build(t, "./cmd/dormouse-gateway"), "--help"))
	p.Await("Usage: dormouse-gateway")
	if code := p.Wait(); code != 0 {
		t.Errorf("the exit code is %d", code)
	}
}
