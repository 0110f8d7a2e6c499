package cli

import (
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"time"

	"github.com/spf13/pflag"

	"example.com/dormouse/cmd/dormouse/internal/format"
	"example.com/dormouse/internal/packet"
	"example.com/dormouse/persist"
	"example.com/dormouse/sdk"
)

// Sub is dormouse sub.
var Sub = Command{
	name:    "sub",
	summary: "subscribe, and print each message as it arrives",
	usage: `Usage: dormouse sub [--broker URL] [--cafile FILE] [-q QOS] -t FILTER [-v] [-C N] [-W SECONDS]

Prints messages until it is stopped. It fails if the first connection cannot be
made, and after that reconnects through any outage.

  dormouse sub --broker quic://gateway --cafile ca.pem -q 1 -t 'shed/#' -v

Exit codes: 0 success, 2 wrong usage, 1 any other failure.`,
	define: func(f *pflag.FlagSet) action { return addSubFlags(f).run },
}

type subFlags struct {
	client                                                      *clientFlags
	printer                                                     printer
	filters, unsubscribe                                        []string
	qos                                                         uint8
	percent                                                     float64
	seconds                                                     uint32
	timeout                                                     *timeout
	subscribeOnly, asPublished, pretty, removeRetained, outlast bool
	format                                                      string
}

func addSubFlags(f *pflag.FlagSet) *subFlags {
	s := new(subFlags)
	p := &s.printer
	f.StringArrayVarP(&s.filters, "topic", "t", nil, "subscribe to `FILTER`; may be repeated")
	f.StringArrayVarP(&s.unsubscribe, "unsubscribe", "U", nil, "end a kept session's subscription to `FILTER`; may be repeated")
	f.StringArrayVarP(&p.hidden, "filter-out", "T", nil, "do not print messages that match `FILTER`; may be repeated")
	f.Uint8VarP(&s.qos, "qos", "q", 0, "the highest `QOS` to receive at: 0 (default), 1 or 2")
	f.BoolVarP(&p.verbose, "verbose", "v", false, "print the topic before each message")
	f.BoolVarP(&p.noNewline, "no-newline", "N", false, "print no newline after each message")
	f.StringVarP(&s.format, "format", "F", "", "print each message by `FORMAT`, such as '%I %t %p', or %j for JSON")
	f.BoolVar(&s.outlast, "outlast", false, "once connected, keep trying if the broker refuses the client, instead of exiting")
	f.BoolVar(&s.pretty, "pretty", false, "indent the JSON of -F")
	f.Float64Var(&s.percent, "random-filter", 100, "print only this `PERCENT` of the messages, at random")
	f.BoolVar(&p.decode, "decode", false, "print sensor readings as JSON, and other payloads unchanged")
	f.BoolVarP(&p.noRetained, "no-retained", "R", false, "do not print retained messages")
	f.BoolVar(&p.retainedOnly, "retained-only", false, "print retained messages, and leave at the first other")
	f.BoolVar(&s.removeRetained, "remove-retained", false, "clear each retained message that is printed")
	f.BoolVar(&s.asPublished, "retain-as-published", false, "MQTT 5: keep the publisher's retain flag on live messages")
	f.Uint64VarP(&p.limit, "count", "C", 0, "leave after `N` messages")
	f.Uint32VarP(&s.seconds, "wait", "W", 0, "leave after `SECONDS`, which is a failure if -C is not yet met")
	f.BoolVarP(&s.subscribeOnly, "subscribe-only", "E", false, "leave once the broker has accepted the subscriptions")
	s.timeout = addTimeout(f, 10*time.Second, "wait `DURATION` for the first connection")
	s.client = addClientFlags(f)
	return s
}

func (s *subFlags) check() error {
	link, err := s.client.link()
	if err != nil {
		return err
	} else if link.topic != "" {
		s.filters = append([]string{link.topic}, s.filters...)
	}
	if s.format != "" {
		if s.printer.layout, err = format.Parse(s.format); err != nil {
			return fmt.Errorf("-F: %w", err)
		}
		s.printer.layout.Pretty = s.pretty
	}
	switch {
	case !(s.percent > 0 && s.percent <= 100):
		return errors.New("--random-filter must be more than 0, up to 100")
	case len(s.filters)+len(s.unsubscribe) == 0:
		return errors.New("give a topic filter with -t")
	case s.qos > 2:
		return fmt.Errorf("-q %d: use 0, 1 or 2", s.qos)
	case s.timeout.Duration <= 0:
		return errors.New("--timeout must be more than 0")
	case s.printer.noRetained && s.printer.retainedOnly:
		return errors.New("give -R or --retained-only, not both")
	}
	for _, filter := range slices.Concat(s.filters, s.unsubscribe, s.printer.hidden) {
		if err := packet.CheckFilter(filter); err != nil {
			return err
		}
	}
	return nil
}

func (s *subFlags) run(ctx context.Context, std Streams) error {
	if err := s.check(); err != nil {
		return usagef("%w", err)
	}
	// With nothing to name it, each subscriber is a client of its own.
	anonymous, stateless := s.client.id == "" && s.client.state == "", s.client.cfg.MemoryOnly
	s.client.cfg.MemoryOnly = stateless || anonymous
	cfg, err := s.client.config(std)
	if err != nil {
		return err
	}
	if anonymous && !cfg.CleanSession {
		return usagef("a kept session needs a name: give -i or --state")
	}
	w := newWitness(std)
	cfg.Recovery.Outlast, w.persist, w.lasting = s.outlast, s.outlast, true
	cfg.OnReport, cfg.Handlers.Unmatched = w.hear, s.printer.print
	work := func(c *sdk.Client) error {
		err := s.receive(ctx, c, cfg, std, w.leave)
		w.leave()
		if unremoved := errors.Join(s.finishRemoving(ctx, c), w.verdict()); unremoved != nil && s.removeRetained {
			return std.worse(err, fmt.Errorf("retained messages were not removed: check that this user may publish there: %w", unremoved))
		}
		return err
	}
	if anonymous && cfg.Birth != nil {
		if !stateless {
			if c, err := s.openForBirth(ctx, cfg); err == nil {
				return s.client.useOpen(c, cfg, std, work)
			}
		}
		std.warnf("no state folder keeps this client's id, so after a restart its old will may follow the new --birth: give -i")
	}
	return s.client.use(ctx, cfg, std, work)
}

// openForBirth keeps the client id in a folder named after the will's topic. After a
// restart, the broker then ends the old connection, with its will, before the new birth.
func (s *subFlags) openForBirth(ctx context.Context, cfg sdk.Config) (*sdk.Client, error) {
	home, err := stateHome()
	if err != nil {
		return nil, err
	}
	cfg.MemoryOnly, cfg.StateDir = false, filepath.Join(home, "will-"+folderName(cfg.Brokers[0], cfg.Will.Topic))
	cfg.ClientID = s.client.clientID(cfg.StateDir)
	return openWithin(ctx, cfg, lookEvery)
}

// finishRemoving waits for the broker to have cleared what was printed, even after a signal.
func (s *subFlags) finishRemoving(ctx context.Context, c *sdk.Client) error {
	if !s.removeRetained || c.Status().Queued == 0 {
		return nil
	}
	ctx, cancel := s.timeout.limit(context.WithoutCancel(ctx), c)
	defer cancel()
	return c.Flush(ctx)
}

var (
	errTimedOut    = errors.New("timed out")
	errUnconfirmed = errors.New("the broker has not confirmed the subscriptions: check its log, or raise --timeout or -W")
)

// receive calls leaving before the printer declines any message.
func (s *subFlags) receive(ctx context.Context, c *sdk.Client, cfg sdk.Config, std Streams, leaving func()) error {
	ctx, stop := context.WithCancelCause(ctx)
	defer stop(nil)
	if s.seconds > 0 {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeoutCause(ctx, time.Duration(s.seconds)*time.Second, errTimedOut)
		defer cancel()
	}
	p := &s.printer
	p.std, p.escape, p.skipped = std, isTerminal(std.Out), 100-s.percent
	p.stop = func(cause error) {
		leaving()
		stop(cause)
	}
	if s.removeRetained {
		p.remove = c.Publish
	}

	if err := s.subscribe(ctx, c, cfg); err != nil {
		return err
	}
	err := s.connect(ctx, c)
	if errors.Is(err, errUnconfirmed) && !s.subscribeOnly {
		err = c.Wake(ctx) // the answers may be queued behind messages
	}
	if errors.Is(err, sdk.ErrBudget) && !s.subscribeOnly {
		err = nil // Run waits for it
	}
	subscribed := err == nil
	if subscribed && !s.subscribeOnly {
		err = c.Run(ctx)
	}
	switch cause := context.Cause(ctx); {
	case errors.Is(cause, errOutput):
		return cause
	case cause == nil, errors.Is(cause, errTimedOut) && c.Status().Connections == 0:
		return err
	case !subscribed && (s.subscribeOnly && !errors.Is(cause, errEnough) || errors.Is(cause, errTimedOut) && p.printed.Load() == 0):
		return errUnconfirmed
	case errors.Is(cause, errTimedOut) && p.limit > 0:
		return fmt.Errorf("timed out after %d s, with %d of %s", s.seconds, p.printed.Load(), count(int64(p.limit), "message"))
	}
	return nil
}

// subscribe gives a handler to each -t, and to what a kept session subscribed
// to in earlier runs, whose messages would otherwise pile up unacknowledged.
func (s *subFlags) subscribe(ctx context.Context, c *sdk.Client, cfg sdk.Config) error {
	var subs []sdk.Subscription
	for _, filter := range s.filters {
		subs = append(subs, sdk.Subscription{Filter: filter, QoS: s.qos, RetainAsPublished: s.asPublished})
	}
	if !cfg.CleanSession && !cfg.MemoryOnly {
		saved, err := persist.Inspect(cfg.StateDir)
		if err != nil {
			return err
		}
		subs = append(subs, saved.Subscriptions...)
	}
	var filters []string
	for _, sub := range subs {
		if slices.Contains(filters, sub.Filter) || slices.Contains(s.unsubscribe, sub.Filter) {
			continue
		}
		if err := c.Subscribe(ctx, sub, s.printer.handler(filters)); err != nil {
			return err
		}
		filters = append(filters, sub.Filter)
	}
	for _, filter := range s.unsubscribe {
		if err := c.Unsubscribe(ctx, filter); err != nil {
			return err
		}
	}
	return nil
}

// connect makes the first connection.
func (s *subFlags) connect(ctx context.Context, c *sdk.Client) error {
	ctx, cancel := s.timeout.limit(ctx, c)
	defer cancel()
	err := c.Wake(ctx)
	switch {
	case !errors.Is(err, context.DeadlineExceeded):
		return err
	case c.Status().Connections > 0:
		return errUnconfirmed
	}
	_, _ = c.Sleep(ctx) // a dial says what it met only once it is ended
	if err := c.Status().Err; err != nil {
		return err
	}
	return errors.New("the broker did not answer in time: check its address, or raise --timeout or -W")
}
