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

func TestADutySamplesThroughAStall(t *testing.T) {
	t.Parallel()
	m := testbed.StartMosquitto(t, testbed.MosquittoConfig{ACL: "topic readwrite other"})
	cfg, log := logged(m.URL(), t.TempDir())
	d := open(t, cfg)
	for range 20 {
		must(t, d.Publish(d.ctx, message("t/n", "", 1)))
	}
	s := startShift(d, counting(1))
	s.sampled()
	for range 2 {
		s.letWake()
		log.await(t, "takes none")
		s.pass(time.Minute)
	}
	failsWith(t, s.stop(), context.Canceled, "")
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

		s := startShift(d, sdk.Duty{Every: time.Minute, SendEvery: 100, Sample: func(context.Context) ([]sdk.Message, error) {
			return []sdk.Message{big}, nil
		}})
		s.sampled()
		log.await(t, "full")
		s.letWake()
		for range stored {
			o.Next()
		}
		for d.Status().State != sdk.Asleep {
			must(t, d.ctx.Err())
		}
		s.pass(time.Minute)
		failsWith(t, s.stop(), context.Canceled, "")
		equal(t, "queued", d.Status().Queued, 1)
	}
}
