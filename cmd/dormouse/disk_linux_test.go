//go:build full

package main

import (
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"example.com/dormouse/internal/lab/testbed"
)

func TestNodeDrainsAFullDisk(t *testing.T) {
	for _, qos := range []string{"1", "2"} {
		mount := t.TempDir()
		if err := syscall.Mount("tmpfs", mount, "tmpfs", 0, "size=1m"); err != nil {
			t.Skipf("cannot mount a tmpfs, which needs root: %v", err)
		}
		t.Cleanup(func() { noError(t, syscall.Unmount(mount, 0)) })
		m, d := testbed.StartMosquitto(t, testbed.MosquittoConfig{}), newDevice(t)
		d.env = []string{"STATE_DIRECTORY=" + mount}
		d.configure("send_every = 100", m.TLSURL(), m.PKI.CAFile, "")
		line := strings.Repeat("x", 4000) + "\n"
		d.pipe(strings.Repeat(line, 300), "pub -t t/a -l --timeout 0 -q", qos, "--state", mount).expect(1, "were not published")
		_ = os.WriteFile(filepath.Join(mount, "other"), make([]byte, 1<<20), 0o600) // it takes what is left

		d.run("node --config node.toml --once").expect(1, "not stored in full")
		if text := d.run("status --state", mount).stdout; !strings.Contains(text, " 0 messages") {
			t.Fatalf("QoS %s: status printed %s", qos, text)
		}
		d.run("node --config node.toml --once").expect(75, "of a batch")
	}
}
