//go:build full

package interop

import (
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"testing"

	"example.com/dormouse/internal/gateway"
	"example.com/dormouse/internal/lab/testbed"
)

func TestAQuicheClientTalksAndResumesWithEarlyData(t *testing.T) {
	const modules = "../../../.cache/quiche/node_modules"
	if _, err := os.Stat(modules + "/quiche"); err != nil {
		t.Fatalf("%v: install Node and npm, and run internal/lab/interop/testdata/install-quiche", err)
	}
	g := testbed.Gateway(t, gateway.Config{})
	relay := testbed.NewRelay(t, g.Addr())
	observer := testbed.Observe(t, g.BrokerAddr(), "up/#")
	session := filepath.Join(t.TempDir(), "session")
	_, port, _ := net.SplitHostPort(relay.Addr())
	play := func(scene string) *testbed.Process {
		cmd := exec.Command("node", "testdata/client.cjs", scene, port, g.CAFile(), session)
		cmd.Env = append(os.Environ(), "NODE_PATH="+modules)
		return testbed.Start(t, cmd)
	}
	leaves := func(client *testbed.Process) {
		t.Helper()
		if code := client.Wait(); code != 0 {
			t.Fatalf("the client exited with %d", code)
		}
		observer.ExpectNothing("up/marker") // no repeat, and no will
	}

	client := play("talk")
	for _, stream := range []string{"control", "data"} {
		client.Await("subscribed to down/" + stream)
		observer.Publish("down/"+stream, "ping")
		if m := observer.Expect("up/"+stream, "pong"); m.QoS != 1 {
			t.Errorf("the %s stream's message has QoS %d", stream, m.QoS)
		}
	}
	leaves(client)

	// While the client hears nothing, only early data can reach the broker.
	relay.SetDrop(func(d testbed.Datagram) bool { return d.Direction == testbed.ToClient })
	client = play("resume")
	observer.Expect("up/early", "first flight")
	relay.SetDrop(nil)
	leaves(client)
}
