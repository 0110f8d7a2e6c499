package cli

import (
	"context"
	"errors"
	"fmt"
	"os/exec"
	"strings"
	"time"

	"github.com/spf13/pflag"

	"example.com/dormouse/internal/cmdline"
	"example.com/dormouse/sdk"
	"example.com/dormouse/sdk/transfer"
)

// Receive is dormouse receive.
var Receive = Command{
	name:    "receive",
	summary: "take the files of dormouse send into a folder",
	usage: `Usage: dormouse receive DIR -t TOPIC [--broker URL] [--cafile FILE] [--exec COMMAND] [-C N]

Takes files until it is stopped, and prints the path of each. A + in the topic
becomes a folder in DIR.

  dormouse receive photos -t +/files --broker quic://gateway --cafile ca.pem

Exit codes: 0 success, 2 wrong usage, 1 any other failure.`,
	operands: true,
	define: func(f *pflag.FlagSet) action {
		r := &receiveFlags{maxSize: 1 << 30}
		f.StringVarP(&r.Topic, "topic", "t", "", "the `TOPIC` on which files are offered")
		f.Var(&r.maxSize, "max-size", "refuse a file of over `SIZE`")
		f.IntVar(&r.MaxFiles, "max-files", 10_000, "refuse a file once DIR holds `N`")
		f.Var(&r.maxBytes, "max-total", "refuse a file that would take DIR over `SIZE`")
		f.BoolVar(&r.Replace, "replace", false, "let a file replace one of its name")
		f.DurationVar(&r.Abandon, "abandon", transfer.DefaultAbandon, "delete an unfinished file after a silence of `DURATION`")
		f.StringVar(&r.command, "exec", "", "run `COMMAND` on each file, with no shell: its words, and then the absolute path")
		f.UintVarP(&r.count, "count", "C", 0, "exit after `N` files")
		r.timeout = addTimeout(f, 0, "exit after `DURATION`, to resume in a later run")
		f.Lookup("timeout").Usage = "exit after `DURATION`, to resume in a later run"
		r.client = addClientFlags(f)
		return r.run
	},
}

type receiveFlags struct {
	transfer.ReceiveOptions
	client            *clientFlags
	maxSize, maxBytes cmdline.Size
	command           string
	count             uint
	timeout           *timeout
}

func (r *receiveFlags) run(ctx context.Context, std Streams) error {
	cfg, err := r.client.transferConfig(std, "DIR", "receive")
	if err != nil {
		return err
	} else if r.MaxFiles <= 0 || r.Abandon <= 0 || r.Topic == "" || strings.Contains(r.Topic, "#") {
		return usagef("--max-files and --abandon must be more than 0, and -t a topic with no #")
	}
	command := strings.Fields(r.command)
	if len(command) > 0 {
		if _, err := exec.LookPath(command[0]); err != nil {
			return usagef("--exec: %w", err)
		}
	}
	w := newWitness(std)
	cfg.OnReport, cfg.Recovery.Outlast, w.persist, w.lasting = w.hearOfConnections, true, true, true
	defer w.leave()

	limited, cancel := r.timeout.hard(ctx)
	defer cancel()
	b, files, failed := newBar(w), uint(0), error(nil)
	r.Dir, r.MaxSize, r.MaxBytes, r.OnProgress = r.client.set.Arg(0), int64(r.maxSize), int64(r.maxBytes), b.update
	r.OnRefusal = func(p transfer.Progress, why error) {
		b.update(transfer.Progress{Topic: p.Topic, Name: p.Name})
		w.std.warnf("refused %.60q on %q: %v", p.Name, p.Topic, why)
	}
	r.OnFile = func(ctx context.Context, path string) {
		fmt.Fprintln(std.Out, path)
		if len(command) > 0 {
			cmd := exec.CommandContext(context.WithoutCancel(ctx), command[0], append(command[1:], path)...)
			if cmd.Stdout, cmd.Stderr = std.Err, std.Err; cmd.Run() != nil {
				failed = fmt.Errorf("%s failed on %q: %v", command[0], path, cmd.ProcessState)
				w.std.warn(failed)
			}
		}
		if files++; files == r.count {
			cancel()
		}
	}
	err = r.client.use(limited, cfg, w.std, func(c *sdk.Client) error {
		if err := dropOthers(ctx, c, cfg.StateDir, "/+", r.Topic); err != nil {
			return err
		}
		return r.receive(limited, c)
	})
	if err == nil && failed != nil && r.count > 0 {
		return errors.New("the command of --exec failed")
	}
	return err
}

func (r *receiveFlags) receive(ctx context.Context, c *sdk.Client) error {
	receiver, err := transfer.NewReceiver(ctx, c, r.ReceiveOptions)
	if err != nil {
		return err
	}
	go func() {
		for tick := time.Tick(min(r.Abandon, time.Hour)); ; receiver.Tidy() {
			select {
			case <-tick:
			case <-ctx.Done():
				return
			}
		}
	}()
	if err = c.Run(ctx); ctx.Err() == nil || c.Status().Connections == 0 && errors.Is(err, context.DeadlineExceeded) {
		return err
	}
	last, cancel := context.WithTimeout(context.WithoutCancel(ctx), 2*time.Second)
	defer cancel()
	if errors.Is(ctx.Err(), context.Canceled) && c.Status().State == sdk.Awake {
		_ = c.Flush(last) // the sender would otherwise hear of the last file only from the next run
	}
	return nil
}
