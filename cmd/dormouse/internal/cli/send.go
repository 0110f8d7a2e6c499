package cli

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/spf13/pflag"

	"example.com/dormouse/sdk"
	"example.com/dormouse/sdk/transfer"
)

// Send is dormouse send.
var Send = Command{
	name:    "send",
	summary: "send a file to dormouse receive, resuming where the last run stopped",
	usage: `Usage: dormouse send FILE -t TOPIC [--broker URL] [--cafile FILE] [--timeout DURATION]

Sends a file to the receiver on each topic. Run it again to resume.

  dormouse send photo.jpg -t barn/files --broker quic://gateway --cafile ca.pem

Exit codes: 0 it has arrived, 75 run it again, 2 wrong usage, 1 any other failure.`,
	operands: true,
	define: func(f *pflag.FlagSet) action {
		s := new(sendFlags)
		f.StringArrayVarP(&s.topics, "topic", "t", nil, "the receiver's `TOPIC`; may be repeated")
		f.BoolVar(&s.cancel, "cancel", false, "have the receiver delete what it has of the file")
		s.timeout = addTimeout(f, 30*time.Second, "stop after `DURATION`; 0 waits for receivers that sleep")
		s.client = addClientFlags(f)
		return s.run
	},
}

type sendFlags struct {
	client  *clientFlags
	topics  []string
	cancel  bool
	timeout *timeout
}

func (s *sendFlags) run(ctx context.Context, std Streams) error {
	cfg, err := s.client.transferConfig(std, "FILE", "send")
	if err != nil {
		return err
	}
	path := s.client.set.Arg(0)
	if _, err := os.Stat(path); err != nil {
		return usagef("%w", err)
	}
	for i, topic := range s.topics {
		if topic == "" || strings.ContainsAny(topic, "+#") || slices.Contains(s.topics[:i], topic) {
			return usagef("-t %q: give each receiver's own topic, once", topic)
		}
	}
	w := newWitness(std)
	cfg.OnReport = w.hearOfConnections
	if s.timeout.Duration > 0 {
		var cancel context.CancelFunc
		ctx, cancel = s.timeout.hard(ctx)
		defer cancel()
	}
	return s.client.use(ctx, cfg, w.std, func(c *sdk.Client) error {
		defer w.leave()
		if err := dropOthers(ctx, c, cfg.StateDir, "/+/status", s.topics...); err != nil {
			return err
		}
		return s.send(ctx, c, path, newBar(w))
	})
}

func (s *sendFlags) send(ctx context.Context, c *sdk.Client, path string, b *bar) error {
	var senders []*transfer.Sender
	progress := make(chan struct{}, 1)
	for _, topic := range s.topics {
		sender, err := transfer.NewSender(ctx, c, transfer.SendOptions{Topic: topic, OnProgress: func(p transfer.Progress) {
			b.update(p)
			select {
			case progress <- struct{}{}:
			default:
			}
		}})
		if err != nil {
			return err
		}
		senders = append(senders, sender)
	}
	limited, cancel := s.limit(ctx, progress)
	defer cancel()
	errs := make([]error, len(senders))
	var wg sync.WaitGroup
	for i, sender := range senders {
		do := sender.Send
		if s.cancel {
			do = sender.Cancel
		}
		wg.Go(func() {
			if errs[i] = do(limited, path); !mayResume(errs[i]) {
				_ = sender.Close(limited) // or else the next run's answers are passed over
			}
			if errs[i] != nil {
				errs[i] = fmt.Errorf("%s: %w", s.topics[i], errs[i])
			}
		})
	}
	wg.Wait()
	if s.cancel {
		errs = append(errs, c.Flush(limited))
	}
	_, _ = c.Sleep(limited) // what is left goes with the next run
	err := errors.Join(errs...)
	if err != nil && !slices.ContainsFunc(errs, func(err error) bool { return err != nil && !mayResume(err) }) {
		text := strings.NewReplacer(": "+context.Canceled.Error(), "", ": "+context.DeadlineExceeded.Error(), "").Replace(err.Error())
		return exitError{errors.New(text + "; run it again to resume"), exitStored}
	}
	return err
}

// limit adds the default timeout, for which a receiver's word is the only headway.
func (s *sendFlags) limit(ctx context.Context, progress <-chan struct{}) (context.Context, context.CancelFunc) {
	ctx, cancel := context.WithCancel(ctx)
	go func() {
		for !s.timeout.given() && ctx.Err() == nil {
			select {
			case <-progress:
			case <-ctx.Done():
			case <-time.After(s.timeout.Duration):
				cancel()
			}
		}
	}()
	return ctx, cancel
}

func mayResume(err error) bool {
	return !errors.Is(err, sdk.ErrDenied) && (errors.Is(err, context.Canceled) || errors.Is(err, context.DeadlineExceeded) || errors.Is(err, sdk.ErrBudget) || errors.Is(err, sdk.ErrPending))
}
