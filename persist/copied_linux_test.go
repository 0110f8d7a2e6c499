package persist

import (
	"os"
	"os/exec"
	"path/filepath"
	"testing"
	"time"

	"example.com/dormouse/internal/lab/fakedisk"
	"example.com/dormouse/internal/statefile"
)

// awaitTick waits until files get later times than any so far.
func awaitTick(t *testing.T) {
	d := &statefile.Folder{Path: t.TempDir()}
	for start, now := time.Now(), (time.Time{}); !now.After(start); _, now = d.Times("tick") {
		check(t, os.WriteFile(filepath.Join(d.Path, "tick"), []byte{0}, 0o600))
	}
}

func TestRestoredFolderKnowsThatItIsACopy(t *testing.T) {
	for name, restore := range map[string]string{
		"anew":                             "rm -r state && cp -a backup state",
		"in place":                         "cp -a backup/. state",
		"from an archive":                  "tar -C backup -c . | tar -C state -x",
		"only what differs, as rsync does": "cp -a backup/journal backup/normal-* state",
	} {
		t.Run(name, func(t *testing.T) {
			dir := filepath.Join(t.TempDir(), "state")
			shell := func(script string) {
				awaitTick(t)
				cmd := exec.Command("sh", "-c", script)
				cmd.Dir = filepath.Dir(dir)
				check(t, cmd.Run())
			}
			run := func(copied bool) {
				t.Helper()
				s := openDir(t, dir)
				equal(t, "copied", s.Copied(), copied)
				wake(t, s, 1)
			}
			run(false)
			shell("cp -a state backup")
			run(false)

			killed := openDir(t, dir)
			add(t, killed, reading(0))
			killed.hold.Close()
			run(false)

			shell(restore)
			wake(t, openDir(t, dir), 2) // a program that does not ask
			run(true)
			run(false)
		})
	}
}

func TestOnlyARestoreLooksLikeOne(t *testing.T) {
	d := fakedisk.New(1)
	wake(t, openDisk(t, d, Options{}), 1)
	equal(t, "after a reboot", openDisk(t, d.AfterCut(nil), Options{}).Copied(), false)
	equal(t, "after a restore", openDisk(t, d.Restore(d.Backup()), Options{}).Copied(), true)

	dir := t.TempDir()
	check(t, os.CopyFS(dir, os.DirFS("testdata/folder-v1.1")))
	equal(t, "of an earlier release", openDir(t, dir).Copied(), false)
}
