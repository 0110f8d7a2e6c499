//go:build full

package sdk_test

import (
	"context"
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"example.com/dormouse/internal/lab/testbed"
	"example.com/dormouse/sdk"
)

// dutyLog passes on a duty's complaints.
type dutyLog chan string

func (l dutyLog) Write(b []byte) (int, error) {
	if strings.Contains(string(b), "msg=duty") {
		l <- string(b)
	}
	return len(b), nil
}

func (l dutyLog) await(t *testing.T, text string) {
	t.Helper()
	for line := ""; !strings.Contains(line, text); {
		line = testbed.Receive(t, l, text)
	}
}

func logged(url, dir string) (sdk.Config, dutyLog) {
	log := make(dutyLog, 100)
	return sdk.Config{Brokers: []string{url}, StateDir: dir, Logger: slog.New(slog.NewTextHandler(log, nil))}, log
}

// byHand has a duty sample only when told. Telling it returns once that sample is stored.
func (d device) byHand(sendEvery int, m sdk.Message) (sample, stop func()) {
	turns := make(chan struct{})
	stop = d.startDuty(sdk.Duty{Every: time.Millisecond, SendEvery: sendEvery, Jitter: -1, Timeout: testbed.Patience, Sample: func(ctx context.Context) ([]sdk.Message, error) {
		for range 2 { // the last one is stored, and this one may go
			select {
			case turns <- struct{}{}:
			case <-ctx.Done():
				return nil, nil
			}
		}
		return []sdk.Message{m}, nil
	}})
	<-turns
	return func() { <-turns; <-turns }, stop
}

func TestADutySamplesThroughAStall(t *testing.T) {
	t.Parallel()
	m := testbed.StartMosquitto(t, testbed.MosquittoConfig{ACL: "topic readwrite other"})
	cfg, log := logged(m.URL(), t.TempDir())
	d := open(t, cfg)
	for range 20 {
		must(t, d.Publish(d.ctx, message("t/n", "", 1)))
	}
	sample, stop := d.byHand(1, message("t/n", "", 1))
	for range 2 {
		sample()
		log.await(t, "takes none")
	}
	sample()
	stop()
	equal(t, "queued", d.Status().Queued, 23)
}

func TestADutyDrainsAFullDisk(t *testing.T) {
	for _, qos := range []uint8{1, 2} {
		mount := t.TempDir()
		if err := syscall.Mount("tmpfs", mount, "tmpfs", 0, "size=1m"); err != nil {
			t.Skipf("cannot mount a tmpfs, which needs root: %v", err)
		}
		t.Cleanup(func() { must(t, syscall.Unmount(mount, 0)) })
		m := testbed.StartMosquitto(t, testbed.MosquittoConfig{})
		o := testbed.Observe(t, m.Addr, "t/#")
		cfg, log := logged(m.URL(), mount)
		d, big, stored := open(t, cfg), message("t/n", strings.Repeat("x", 8000), qos), 0
		for d.Publish(d.ctx, big) == nil {
			stored++
		}
		_ = os.WriteFile(filepath.Join(mount, "other"), make([]byte, 1<<20), 0o600) // it takes what is left

		sample, stop := d.byHand(100, big)
		sample()
		log.await(t, "full")
		for range stored {
			o.Next()
		}
		for d.Status().State != sdk.Asleep {
			must(t, d.ctx.Err())
		}
		sample()
		stop()
		equal(t, "queued", d.Status().Queued, 1)
	}
}
