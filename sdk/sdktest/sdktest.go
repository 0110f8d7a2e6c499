// Package sdktest tests firmware without a broker, a socket or real time.
//
// The client is the real one. It talks to a peer in the same process, keeps its outbox on
// a disk in memory, and runs under testing/synctest, so time.Sleep passes a week in a moment:
//
//	sdktest.Test(t, func(t *testing.T, w *sdktest.World) {
//		w.Start(run) // func(context.Context, sdk.Config) error
//		time.Sleep(7 * 24 * time.Hour)
//		readings := w.Published("shed/air")
//	})
//
// The peer is a test double, not a broker. It keeps sessions and passes messages on, with
// no delay, but has no passwords, wills or retained messages.
package sdktest

import (
	"context"
	"errors"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"example.com/dormouse/internal/clock"
	"example.com/dormouse/internal/lab/fakedisk"
	"example.com/dormouse/internal/packet"
	"example.com/dormouse/internal/statefile"
	"example.com/dormouse/sdk"
)

// A World is one device, and what surrounds it. Each method first lets the firmware do
// all that it can without time passing. Call them from the test's goroutine.
type World struct {
	t    *testing.T
	peer *peer
	link *link
	dir  string
	disk *fakedisk.Disk

	stop  context.CancelFunc // nil unless firmware runs
	ended chan error
}

// Test runs f in a new world, whose clock starts on 1 January 2026. When f returns, the
// firmware's context ends, and the firmware must return with no other error.
func Test(t *testing.T, f func(*testing.T, *World)) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		time.Sleep(time.Until(clock.Earliest))
		w := &World{t: t, peer: new(peer), dir: t.TempDir(), disk: fakedisk.New(1)}
		w.link = w.peer.newLink(t)
		w.disk.FollowTime()
		defer func() {
			if err := w.Stop(); err != nil {
				t.Error("sdktest: the firmware has ended with:", err)
			}
		}()
		f(t, w)
	})
}

// Start runs firmware on a goroutine. It must give sdk.Open this context, or one made from
// it, and keep the settings' Brokers and Dial. Their StateDir is a real folder for files of
// its own, which a power cut does not harm.
func (w *World) Start(firmware func(context.Context, sdk.Config) error) {
	w.t.Helper()
	if w.stop != nil {
		w.t.Fatal("sdktest: firmware is running: call Stop or CutPower first")
	}
	ctx, stop := context.WithCancel(statefile.WithDisk(w.t.Context(), w.disk))
	cfg, ended := w.link.config(), make(chan error, 1)
	cfg.StateDir, w.stop, w.ended = w.dir, stop, ended
	go func() { ended <- firmware(ctx, cfg) }()
	synctest.Wait()
}

// Stop ends the firmware's context, as SIGTERM would, and returns the firmware's error
// unless that is the context's.
func (w *World) Stop() error {
	if w.stop == nil {
		return nil
	}
	synctest.Wait()
	w.stop()
	w.stop = nil
	if err := <-w.ended; !errors.Is(err, context.Canceled) {
		return err
	}
	return nil
}

// CutPower ends the firmware, so that nothing more of it reaches the peer or the outbox,
// and what was not synced is lost. Start boots the device again.
func (w *World) CutPower() {
	synctest.Wait()
	after := w.disk.AfterCut(nil)
	cut := w.link.setCut(true)
	_ = w.Stop() // a device without power has no last word
	w.link.setCut(cut)
	w.disk = after
}

// CutLink ends the device's connection, and lets it make no other.
func (w *World) CutLink() {
	synctest.Wait()
	w.link.setCut(true)
}

// RestoreLink undoes that.
func (w *World) RestoreLink() {
	synctest.Wait()
	w.link.setCut(false)
}

// Send publishes a message, as a back end would. If the device is asleep, the peer holds
// one of QoS 1 or 2 for the next wake. The test fails if nobody takes it.
func (w *World) Send(m sdk.Message) {
	w.t.Helper()
	synctest.Wait()
	if !w.peer.send(toPublish(m)) {
		w.t.Errorf("sdktest: nobody takes %q: the device must have woken since it subscribed, and for QoS 0 be connected", m.Topic)
	}
	synctest.Wait()
}

// Published returns all that clients have published on the topics of a filter, in order.
func (w *World) Published(filter string) []sdk.Message {
	synctest.Wait()
	w.peer.mu.Lock()
	defer w.peer.mu.Unlock()
	return slices.DeleteFunc(slices.Clone(w.peer.published), func(m sdk.Message) bool { return !packet.Match(filter, m.Topic) })
}

// Connections returns how many the device has made.
func (w *World) Connections() int {
	synctest.Wait()
	w.peer.mu.Lock()
	defer w.peer.mu.Unlock()
	return w.link.dials
}

// BackEnd returns another client of the peer, which is awake, and which no cut affects.
func (w *World) BackEnd() *sdk.Client {
	w.t.Helper()
	cfg := w.peer.newLink(w.t).config()
	cfg.MemoryOnly, cfg.KeepAlive = true, 18*time.Hour
	c, err := sdk.Open(w.t.Context(), cfg)
	if err == nil {
		w.t.Cleanup(func() { c.Close() })
		err = c.Wake(w.t.Context())
	}
	if err != nil {
		w.t.Fatal("sdktest:", err)
	}
	return c
}
