package examples_test

import (
	"os/exec"
	"testing"

	"example.com/dormouse/internal/gateway"
	"example.com/dormouse/internal/lab/testbed"
)

func start(t *testing.T, name string, g *testbed.RunningGateway, state string) *testbed.Process {
	t.Helper()
	path := testbed.Build(t, "./examples/"+name)
	return testbed.Start(t, exec.Command(path, "-broker", g.URL(), "-cafile", g.CAFile(), "-state", state))
}

func TestPublisherDeliversEarlyOnItsSecondRun(t *testing.T) {
	g, state := testbed.Gateway(t, gateway.Config{}), t.TempDir()
	o := testbed.Observe(t, g.BrokerAddr(), "shed/#")
	for _, want := range []string{"delivered", "delivered (handshake: early)"} {
		p := start(t, "publisher", g, state)
		p.Await(want)
		if code := p.Wait(); code != 0 {
			t.Fatalf("exit code %d", code)
		}
		o.Expect("shed/temperature", "4.5")
	}
}

func TestSubscriberPrintsUntilStopped(t *testing.T) {
	g := testbed.Gateway(t, gateway.Config{})
	o := testbed.Observe(t, g.BrokerAddr())
	o.Send(testbed.Message{Topic: "shed/door", Payload: "shut", QoS: 1, Retain: true})
	p := start(t, "subscriber", g, t.TempDir())
	p.Await(`"shed/door" "shut"`)
	o.Publish("shed/door", "open")
	p.Await(`"shed/door" "open"`)
	if code := p.Stop(); code != 0 {
		t.Fatalf("exit code %d", code)
	}
}

func TestPublisherDoesNotPassOffStoredAsDelivered(t *testing.T) {
	g := testbed.Gateway(t, gateway.Config{})
	g.Stop()
	if code := start(t, "publisher", g, t.TempDir()).Wait(); code != 75 {
		t.Fatalf("exit code %d", code)
	}
}
