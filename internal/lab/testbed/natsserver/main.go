// Natsserver runs NATS with the configuration file given, as a process that a test can kill.
package main

import (
	"fmt"
	"log"
	"os"
	"time"

	"github.com/nats-io/nats-server/v2/server"
)

func main() {
	opts, err := server.ProcessConfigFile(os.Args[1])
	if err != nil {
		log.Fatal(err)
	}
	s, err := server.NewServer(opts)
	if err != nil {
		log.Fatal(err)
	}
	s.ConfigureLogger()
	s.Start()
	for !s.JetStreamIsCurrent() || s.JetStreamIsLeader() && len(s.JetStreamClusterPeers()) < len(opts.Routes) {
		time.Sleep(50 * time.Millisecond) // NATS has no event for it
	}
	fmt.Println("in the cluster")
	s.WaitForShutdown()
}
