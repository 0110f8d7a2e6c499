// Package node runs the node that a configuration file describes.
//
// One goroutine samples, one sends, and each input and output has its own. All of them
// publish under one lock, so that sequence numbers enter the outbox in order.
// Once a node has started, no failure of a sensor, a line or the broker ends
// it: that is logged, and tried again.
//
// It wakes by the same schedule as an sdk.Duty. It is not one because it has many
// intervals, and must know which samples were stored.
package node

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"path/filepath"
	"sync"
	"sync/atomic"
	"time"

	"example.com/dormouse/cmd/dormouse/internal/node/chips"
	"example.com/dormouse/cmd/dormouse/internal/node/config"
	"example.com/dormouse/cmd/dormouse/internal/node/power"
	"example.com/dormouse/internal/clock"
	"example.com/dormouse/internal/clock/schedule"
	"example.com/dormouse/persist"
	"example.com/dormouse/sdk"
	"example.com/dormouse/sensors"
	"example.com/dormouse/sensors/gpio"
)

type node struct {
	*config.Node
	machine
	client     *sdk.Client        // nil while another process holds the folder
	wakes      *schedule.Schedule // likewise
	heard      news
	log        *slog.Logger
	sources    []*source
	reads      chan result // has room for one of each source
	outputs    []*output
	held       heldCommands
	subscribed bool // to an output's commands, by an earlier process

	lastWords, diagnosing atomic.Bool // a stop changed an output; the next wake reports on itself

	mu       sync.Mutex // guards the rest, and orders publishing
	memory   *memory
	sequence *sensors.Sequence
	faults   map[string]string // what was last logged of each failing part
}

// A machine is what a node needs of the board it runs on.
type machine struct {
	moment    func() moment
	waitUntil func(ctx context.Context, uptime time.Duration) error // suspends included
	open      func(chips.Chip) (chips.Device, error)
	pins      gpio.Board // nil for the real ones
	board     power.Board
}

// Prepare returns what runs a node until ctx ends or the board halts, or for one sample if
// cfg.Once is set. An error that is sdk.ErrPending means only that readings are still stored.
//
// Its client must be opened afterwards, from cfg.Client, so that the node hears its reports.
// For one sample it may be nil, while another process holds the state folder.
func Prepare(cfg *config.Node, log *slog.Logger) func(context.Context, *sdk.Client) error {
	return newNode(cfg, log, machine{moment: thisMoment, waitUntil: clock.WaitUntil, open: chips.Chip.Open, board: power.This(cfg.RTC)}).run
}

func newNode(cfg *config.Node, log *slog.Logger, m machine) *node {
	n := &node{Node: cfg, machine: m, log: log, faults: map[string]string{}}
	n.heard.link.Store(&link{over: make(chan struct{})})
	cfg.Client.OnReport, cfg.Client.Recovery.Outlast = n.heard.hear, true
	return n
}

func (n *node) run(ctx context.Context, c *sdk.Client) error {
	if n.client = c; n.Doubts != nil {
		n.log.Warn("the file may be wrong", "err", n.Doubts)
	}
	release, err := lockMemory(ctx, n.Client.StateDir)
	if err != nil {
		return err
	}
	defer release()
	if n.memory, err = recall(filepath.Join(n.Client.StateDir, "node.json"), n.log); err != nil {
		return err
	}
	if n.sequence, err = sensors.OpenSequence(filepath.Join(n.Client.StateDir, "sequence")); err != nil {
		return err
	}
	defer n.sequence.Close()
	n.openSources()
	defer n.closeSources(ctx)
	n.note("state", n.reconcile(ctx))
	if c == nil {
		return n.deposit(ctx)
	}
	n.openSchedule()
	if n.Once {
		return n.once(ctx, release)
	}
	ctx, stop := context.WithCancel(ctx)
	var wg sync.WaitGroup
	defer func() {
		stop()
		wg.Wait()
		n.farewell(ctx)
	}()
	stale := n.subscribed && n.Power == config.Awake
	if stale {
		n.held.hold()
	}
	if err := n.openOutputs(ctx, &wg); err != nil {
		return err
	}
	if topic := n.birthTopic(); topic != "" {
		n.note("state", n.client.Subscribe(ctx, sdk.Subscription{Filter: topic}, n.reannounce))
	}
	if !stale { // or else they would invite commands that could not be told from stale ones
		n.storeStates(ctx, n.outputs...)
	}

	n.log.Info("node started", "name", n.Name, "power", n.Power)
	if n.Power == config.Suspend || n.Power == config.Halt {
		// The board stops between samples, so sending cannot overlap them.
		n.keepSampling(ctx, func() { _ = n.trySend(ctx) }) // it is logged
		return nil
	}
	if len(n.sources) == 0 {
		n.wakes.Now() // no sample will come to carry discovery, or a backlog
	}
	wg.Go(func() { n.keepSampling(ctx, n.wakes.Soon) })
	for _, in := range n.Inputs {
		wg.Go(func() { n.keepWatching(ctx, in) })
	}
	if n.Power == config.Awake {
		n.stayConnected(ctx, stale)
	} else {
		n.wakes.Run(ctx, func() bool { return n.trySend(ctx) != nil }, n.queued)
	}
	return nil
}

func (n *node) publish(ctx context.Context, msgs ...sdk.Message) error {
	if n.client == nil {
		return sdk.Store(n.Client, msgs...)
	}
	return n.client.Publish(ctx, msgs...)
}

// deposit takes one sample for the holder of the folder. The next node to hold it counts it.
func (n *node) deposit(ctx context.Context) error {
	n.memory.Batch = min(n.memory.Batch+1, n.SendEvery-1)
	if _, err := n.sample(ctx, false); err != nil {
		return err
	}
	s, err := persist.Inspect(n.Client.StateDir)
	if err == nil && s.Queued > 0 {
		err = unsent{errors.New("readings are stored, to go with the process that holds the state folder or a later run")}
	}
	return err
}

// once takes one sample, and sends if that completes a batch. It releases the
// memory first, so that the next run can sample while this one waits.
func (n *node) once(ctx context.Context, release func()) error {
	place := n.wakes.Count()
	due, failed := n.sample(ctx, place == n.SendEvery)
	release()
	var err error
	if due {
		err = n.send(ctx)
	} else if n.queued() > 0 {
		err = unsent{fmt.Errorf("stored sample %d of a batch of %d", place, n.SendEvery)}
	}
	if n.heard.rejected.Load() {
		failed = errors.Join(failed, errors.New("the broker rejected a message: see dormouse rejected"))
	}
	if n.heard.damaged.Load() {
		failed = errors.Join(failed, errors.New("stored readings were damaged, and are lost: check the card or disk"))
	}
	if count := n.heard.dropped.Load(); count > 0 {
		n.log.Warn("the outbox is full: dropped its oldest readings", "count", count)
	}
	if failed != nil && err != nil {
		return errors.Join(failed, errors.New(err.Error())) // no longer merely pending
	}
	return errors.Join(failed, err)
}

// note logs a part's failure or recovery, but not the same failure twice running.
func (n *node) note(part string, err error) {
	n.mu.Lock()
	defer n.mu.Unlock()
	switch last, failing := n.faults[part]; {
	case errors.Is(err, context.Canceled), errors.Is(err, sdk.ErrBudget):
	case err == nil && failing:
		delete(n.faults, part)
		n.log.Info("working again", "part", part)
	case err != nil && err.Error() != last:
		n.faults[part] = err.Error()
		n.log.Warn("failed", "part", part, "err", err)
	}
}
