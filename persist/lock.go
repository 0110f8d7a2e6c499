package persist

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
)

const lockName = "lock"

// lockFolder holds d until the result is closed or the process ends.
func lockFolder(ctx context.Context, d disk) (io.Closer, error) {
	lock, err := d.Lock(ctx, lockName)
	if err != nil && errors.Is(err, ctx.Err()) {
		note, _ := d.Read(lockName)
		return nil, fmt.Errorf("%w: %q is held by %s; stop it, or give each program its own folder", ErrLocked, d, holder(bytes.NewReader(note)))
	} else if err != nil {
		return nil, explain(d.String(), err)
	}
	// The note is a courtesy, and a full disk must still drain.
	// Arguments stay out of it: they may hold a password.
	if f, err := d.Open(lockName); err == nil {
		path, _ := os.Executable()
		_, _ = f.WriteAt(fmt.Appendf(nil, "%d %q\n", os.Getpid(), filepath.Base(path)), 0)
		f.Close()
	}
	return lock, nil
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
