//go:build full

package persist

import (
	"os"
	"path/filepath"
	"syscall"
	"testing"

	"example.com/dormouse/internal/statefile"
)

func TestFullTmpfsDrains(t *testing.T) {
	mount := t.TempDir()
	if err := syscall.Mount("tmpfs", mount, "tmpfs", 0, "size=1m"); err != nil {
		t.Skipf("cannot mount a tmpfs, which needs root: %v", err)
	}
	t.Cleanup(func() { check(t, syscall.Unmount(mount, 0)) })
	other, err := os.Create(filepath.Join(mount, "other"))
	check(t, err)
	defer other.Close()
	block := make([]byte, statefile.Block)
	drainAcrossRestarts(t, func() *Store { return openDir(t, filepath.Join(mount, "state")) }, func() {
		for err := error(nil); err == nil; {
			_, err = other.Write(block)
		}
	})
}
