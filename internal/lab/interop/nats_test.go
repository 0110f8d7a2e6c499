//go:build full

package interop

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"testing"
	"time"

	paho "github.com/eclipse/paho.mqtt.golang"
	"github.com/nats-io/nats-server/v2/server"

	"example.com/dormouse/internal/lab/testbed"
)

// nodeVariable names a NATS configuration file, and turns the test binary into
// that server, so that a node is a process that can be killed.
const nodeVariable = "DORMOUSE_TEST_NATS"

func TestMain(m *testing.M) {
	if file := os.Getenv(nodeVariable); file != "" {
		fmt.Fprintln(os.Stderr, serveNATS(file))
		os.Exit(1)
	}
	m.Run()
}

func serveNATS(file string) error {
	opts, err := server.ProcessConfigFile(file)
	if err != nil {
		return err
	}
	s, err := server.NewServer(opts)
	if err != nil {
		return err
	}
	s.ConfigureLogger()
	s.Start()
	for !s.JetStreamIsCurrent() || s.JetStreamIsLeader() && len(s.JetStreamClusterPeers()) < replicas {
		time.Sleep(50 * time.Millisecond) // NATS has no event for it
	}
	fmt.Println("in the cluster")
	s.WaitForShutdown()
	return server.ErrServerNotRunning
}

const replicas = 3

type node struct {
	*testbed.Process
	mqtt string
}

const nodeConfig = `
server_name: node%d
listen: "127.0.0.1:-1"
jetstream { store_dir: %q }
cluster { name: test, listen: %q, routes: ["nats://%s", "nats://%s"] }
mqtt { listen: %q, stream_replicas: %d, ack_wait: "2s" }
`

func startCluster(t *testing.T) (nodes [replicas]node) {
	var routes [replicas]string
	for i := range routes {
		routes[i] = testbed.FreeAddr(t)
	}
	for i := range nodes {
		dir, mqtt := t.TempDir(), testbed.FreeAddr(t)
		file := filepath.Join(dir, "nats.conf")
		conf := fmt.Appendf(nil, nodeConfig, i, dir, routes[i], routes[(i+1)%replicas], routes[(i+2)%replicas], mqtt, replicas)
		check(t, os.WriteFile(file, conf, 0o600))
		cmd := exec.Command(os.Args[0])
		cmd.Env = append(os.Environ(), nodeVariable+"="+file)
		nodes[i] = node{testbed.Start(t, cmd), mqtt}
	}
	for _, n := range nodes {
		n.Await("in the cluster")
	}
	return nodes
}

// attach connects Paho to a lasting session, trying until the cluster can serve it.
func attach(t *testing.T, n node, id string, handle paho.MessageHandler) paho.Client {
	t.Helper()
	c := paho.NewClient(paho.NewClientOptions().AddBroker("tcp://" + n.mqtt).SetProtocolVersion(4).
		SetClientID(id).SetCleanSession(false).SetDefaultPublishHandler(handle).
		SetConnectRetry(true).SetConnectRetryInterval(200 * time.Millisecond).SetMaxReconnectInterval(time.Second))
	t.Cleanup(func() { c.Disconnect(0) })
	await(t, c.Connect())
	return c
}

func await(t *testing.T, token paho.Token) {
	t.Helper()
	testbed.Receive(t, token.Done(), "the cluster's answer")
	check(t, token.Error())
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
