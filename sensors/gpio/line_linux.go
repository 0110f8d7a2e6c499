package gpio

import (
	"errors"
	"fmt"
	"os"
	"syscall"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"example.com/dormouse/sensors/gpio/internal/wire"
	"example.com/dormouse/sensors/internal/devfile"
)

const eventSize = int(unsafe.Sizeof(unix.GPIOV2LineEvent{}))

// A kernelLine waits in Go's poller, so it holds no thread and Close ends the wait.
type kernelLine struct {
	file *os.File
	conn syscall.RawConn

	buffer [64]unix.GPIOV2LineEvent
	unread []unix.GPIOV2LineEvent // part of buffer
}

// newKernelLine takes over the descriptor of a requested line.
func newKernelLine(fd int, chip string) (wire.Line, error) {
	if err := unix.SetNonblock(fd, true); err != nil {
		unix.Close(fd)
		return nil, err
	}
	file := os.NewFile(uintptr(fd), chip)
	conn, err := file.SyscallConn()
	if err != nil {
		file.Close()
		return nil, err
	}
	return &kernelLine{file: file, conn: conn}, nil
}

func (l *kernelLine) Close() error { return l.file.Close() }

func (l *kernelLine) Level() (bool, error) {
	values := unix.GPIOV2LineValues{Mask: 1}
	err := devfile.Ioctl(l.file, unix.GPIO_V2_LINE_GET_VALUES_IOCTL, unsafe.Pointer(&values))
	return values.Bits&1 != 0, err
}

func (l *kernelLine) Set(high bool) error {
	values := unix.GPIOV2LineValues{Mask: 1}
	if high {
		values.Bits = 1
	}
	return devfile.Ioctl(l.file, unix.GPIO_V2_LINE_SET_VALUES_IOCTL, unsafe.Pointer(&values))
}

func (*kernelLine) Now() time.Duration {
	var ts unix.Timespec
	_ = unix.ClockGettime(unix.CLOCK_MONOTONIC, &ts) // cannot fail on a kernel that runs Go
	return time.Duration(ts.Nano())
}

func (l *kernelLine) Next(until time.Duration) (wire.Edge, bool, error) {
	for len(l.unread) == 0 {
		// Once the time is up, look once more: this process may have been
		// stalled while edges arrived.
		left := until - l.Now()
		var deadline time.Time
		if left > 0 && until != wire.Forever {
			deadline = time.Now().Add(left)
		}
		if err := l.fill(left > 0, deadline); err != nil && !errors.Is(err, os.ErrDeadlineExceeded) {
			return wire.Edge{}, false, err
		}
		if left <= 0 && len(l.unread) == 0 {
			return wire.Edge{}, false, nil
		}
	}
	e := &l.unread[0]
	l.unread = l.unread[1:]
	high := e.Id == unix.GPIO_V2_LINE_EVENT_RISING_EDGE
	return wire.Edge{High: high, At: time.Duration(e.Timestamp_ns), Seq: e.Line_seqno}, true, nil
}

// fill reads the queued edges. If there are none it may wait, until the deadline.
func (l *kernelLine) fill(wait bool, deadline time.Time) error {
	if err := l.file.SetReadDeadline(deadline); err != nil {
		return err
	}
	var n int
	var readErr error
	err := l.conn.Read(func(fd uintptr) bool {
		n, readErr = unix.Read(int(fd), unsafe.Slice((*byte)(unsafe.Pointer(&l.buffer)), unsafe.Sizeof(l.buffer)))
		return !wait || !errors.Is(readErr, unix.EAGAIN)
	})
	switch {
	case err != nil:
		return err
	case errors.Is(readErr, unix.EAGAIN):
		return nil
	case readErr != nil:
		return fmt.Errorf("read edges from %s: %w", l.file.Name(), readErr)
	case n == 0 || n%eventSize != 0:
		return fmt.Errorf("%s gave %d bytes instead of an edge", l.file.Name(), n)
	}
	l.unread = l.buffer[:n/eventSize]
	return nil
}
