// Dormouse publishes and subscribes from a device, over QUIC, TLS or TCP.
package main

import (
	"context"
	"os"
	"os/signal"
	"runtime/debug"
	"syscall"
	"time"

	"example.com/dormouse/cmd/dormouse/internal/cli"
)

var commands = []cli.Command{
	cli.Pub,
	cli.Sub,
	cli.Send,
	cli.Receive,
	cli.Node,
	cli.Read,
	cli.Flush,
	cli.Status,
	cli.Rejected,
	cli.Doctor,
}

func main() {
	// The live heap is small and flat, so collecting sooner costs little and
	// saves megabytes while a backlog drains.
	if os.Getenv("GOGC") == "" {
		debug.SetGCPercent(50)
	}
	signal.Ignore(syscall.SIGPIPE) // a closed pipe is a failed write, so that DISCONNECT is still sent
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	// A later signal ends the process at once. One that comes within a second
	// does not, because timeout(1) sends each of its signals twice.
	context.AfterFunc(ctx, func() { time.AfterFunc(time.Second, stop) })
	os.Exit(cli.Main(ctx, commands, os.Args[1:], cli.Streams{In: os.Stdin, Out: os.Stdout, Err: os.Stderr}))
}
