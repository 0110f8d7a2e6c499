package persist

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"syscall"
	"time"
)

const (
	lockName = "lock"
	lockPoll = 10 * time.Millisecond // a blocking flock cannot be cancelled
)

// lockFolder holds dir until the file is closed or the process ends.
func lockFolder(ctx context.Context, dir string) (*os.File, error) {
	f, err := os.OpenFile(filepath.Join(dir, lockName), os.O_RDWR|os.O_CREATE, 0o600)
	if err != nil {
		return nil, explain(dir, err)
	}
	for {
		err := syscall.Flock(int(f.Fd()), syscall.LOCK_EX|syscall.LOCK_NB)
		if err == nil {
			// The note is a courtesy, and a full disk must still drain.
			// Arguments stay out of it: they may hold a password.
			path, _ := os.Executable()
			_, _ = f.WriteAt(fmt.Appendf(nil, "%d %q\n", os.Getpid(), filepath.Base(path)), 0)
			return f, nil
		}
		if !errors.Is(err, syscall.EWOULDBLOCK) && !errors.Is(err, syscall.EINTR) {
			f.Close()
			return nil, explain(dir, &fs.PathError{Op: "lock", Path: f.Name(), Err: err})
		}
		select {
		case <-time.After(lockPoll):
		case <-ctx.Done():
			defer f.Close()
			return nil, fmt.Errorf("%w: %q is held by %s; stop it, or give each program its own folder", ErrLocked, dir, holder(f))
		}
	}
}

// holder describes the process that left its note in the lock file.
func holder(note io.Reader) string {
	var pid int
	var program string
	if _, err := fmt.Fscanf(io.LimitReader(note, 1024), "%d %q", &pid, &program); err != nil {
		return "another process"
	}
	return fmt.Sprintf("process %d (%q)", pid, program)
}
