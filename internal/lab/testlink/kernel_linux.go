package testlink

import (
	"fmt"
	"os"
	"runtime"
	"time"

	"golang.org/x/sys/unix"
)

const threadNamespace = "/proc/thread-self/ns/net"

// unshare returns a handle to a new network namespace.
func unshare() (handle *os.File, err error) {
	err = excursion(func() error { return unix.Unshare(unix.CLONE_NEWNET) }, func() error {
		handle, err = os.Open(threadNamespace)
		return err
	})
	return handle, err
}

func within(namespace *os.File, f func() error) error {
	return excursion(func() error { return setns(namespace) }, f)
}

// excursion runs f on a thread that leave has moved to another namespace. The
// thread is brought back, not discarded, since its end would be a parent's death
// to the processes that f started.
func excursion(leave, f func() error) error {
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	home, err := os.Open(threadNamespace)
	if err != nil {
		return err
	}
	defer home.Close()
	if err := leave(); err != nil {
		return err
	}
	defer func() {
		if err := setns(home); err != nil {
			panic("testlink: a thread is stranded in another namespace: " + err.Error())
		}
	}()
	return f()
}

func setns(namespace *os.File) error {
	return os.NewSyscallError("setns", unix.Setns(int(namespace.Fd()), unix.CLONE_NEWNET))
}

// openTUN makes a device that lasts until the file is closed. Without
// IFF_VNET_HDR it has no offloads: each read is one packet as a wire would carry it.
func openTUN(name string) (*os.File, error) {
	const path = "/dev/net/tun"
	request, err := unix.NewIfreq(name)
	if err != nil {
		return nil, err
	}
	request.SetUint16(unix.IFF_TUN | unix.IFF_NO_PI)
	fd, err := unix.Open(path, unix.O_RDWR|unix.O_CLOEXEC|unix.O_NONBLOCK, 0)
	if err != nil {
		return nil, fmt.Errorf("open %s: %w", path, err)
	}
	if err := unix.IoctlIfreq(fd, unix.TUNSETIFF, request); err != nil {
		unix.Close(fd)
		return nil, fmt.Errorf("make a TUN device: %w", err)
	}
	return os.NewFile(uintptr(fd), path), nil
}

// An alarm is a kernel timer. Go's own can be a millisecond late, which would
// double a round trip of two.
type alarm struct{ file *os.File }

func newAlarm() (*alarm, error) {
	fd, err := unix.TimerfdCreate(unix.CLOCK_MONOTONIC, unix.TFD_CLOEXEC|unix.TFD_NONBLOCK)
	if err != nil {
		return nil, os.NewSyscallError("timerfd_create", err)
	}
	return &alarm{os.NewFile(uintptr(fd), "timerfd")}, nil
}

// sleepUntil fails if the alarm is closed before due.
func (a *alarm) sleepUntil(due time.Time) error {
	wait := time.Until(due)
	if wait <= 0 {
		return nil
	}
	raw, err := a.file.SyscallConn()
	if err != nil {
		return err
	}
	var setErr error
	if err := raw.Control(func(fd uintptr) {
		setErr = unix.TimerfdSettime(int(fd), 0, &unix.ItimerSpec{Value: unix.NsecToTimespec(int64(wait))}, nil)
	}); err != nil {
		return err
	}
	if setErr != nil {
		return setErr
	}
	var expirations [8]byte
	_, err = a.file.Read(expirations[:])
	return err
}

func (a *alarm) close() { a.file.Close() }
