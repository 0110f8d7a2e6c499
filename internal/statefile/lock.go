package statefile

import (
	"errors"
	"fmt"
	"io"
	"os"
	"syscall"
)

// Lock keeps other gateways out of dir until the result is closed or the process ends.
func Lock(dir string) (io.Closer, error) {
	d, err := os.Open(dir)
	if err != nil {
		return nil, err
	}
	if err := syscall.Flock(int(d.Fd()), syscall.LOCK_EX|syscall.LOCK_NB); err != nil {
		d.Close()
		if errors.Is(err, syscall.EWOULDBLOCK) {
			return nil, fmt.Errorf("another gateway is using %q; stop it, or choose another --state", dir)
		}
		return nil, fmt.Errorf("locking %q: %w", dir, err)
	}
	return lock{d}, nil
}

// Await locks the file at path, which it makes if need be, as soon as nobody else has.
func Await(path string) (io.Closer, error) {
	f, err := os.OpenFile(path, os.O_RDONLY|os.O_CREATE, 0o644)
	if err != nil {
		return nil, err
	}
	if err := syscall.Flock(int(f.Fd()), syscall.LOCK_EX); err != nil {
		f.Close()
		return nil, fmt.Errorf("locking %q: %w", path, err)
	}
	return lock{f}, nil
}

type lock struct{ file *os.File }

// Close unlocks explicitly: a child between fork and exec shares the descriptor,
// and would hold the lock a moment longer.
func (l lock) Close() error {
	return errors.Join(syscall.Flock(int(l.file.Fd()), syscall.LOCK_UN), l.file.Close())
}
