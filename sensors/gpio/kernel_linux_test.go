package gpio

import (
	"encoding/binary"
	"io"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"example.com/dormouse/sensors/gpio/internal/wire"
)

// An ioctl's number includes the size that the kernel expects, on any machine.
func TestStructuresHaveTheKernelsSizes(t *testing.T) {
	for request, size := range map[uint32]uintptr{
		unix.GPIO_GET_CHIPINFO_IOCTL:       unsafe.Sizeof(unix.GPIOChipInfo{}),
		unix.GPIO_V2_GET_LINEINFO_IOCTL:    unsafe.Sizeof(unix.GPIOV2LineInfo{}),
		unix.GPIO_V2_GET_LINE_IOCTL:        unsafe.Sizeof(unix.GPIOV2LineRequest{}),
		unix.GPIO_V2_LINE_GET_VALUES_IOCTL: unsafe.Sizeof(unix.GPIOV2LineValues{}),
	} {
		if uintptr(request>>16&0x3fff) != size {
			t.Errorf("%#x is given %#x bytes", request, size)
		}
	}
}

func TestAnOutputsFirstLevelIsPartOfItsRequest(t *testing.T) {
	c := lineRequest(wire.Request{Output: true, High: true}, 5).Config
	if a := c.Attrs[0]; c.Flags != flagOutput || c.Num_attrs != 1 || a.Attr.Id != 2 || a.Attr.Flags&a.Mask != 1 {
		t.Errorf("got %+v", c)
	}
}

func TestAMachineWithoutChipsSaysSo(t *testing.T) {
	dev := t.TempDir()
	check := func(name, want string) {
		t.Helper()
		if _, err := Watch(Input{Line: name, Board: kernel{dev}}); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %q", name, err, want)
		}
	}
	check("17", "no pins")
	check("gpiochip0:x", "must be a number")
	if err := os.WriteFile(filepath.Join(dev, "gpiochip0"), nil, 0o600); err != nil {
		t.Fatal(err)
	}
	check("17", "not a GPIO chip")
	check("gpiochip0:17", "refuses line 17")
}

// pipeLine returns a line, and the kernel's end of its queue.
func pipeLine(t *testing.T) (wire.Line, *os.File) {
	var fds [2]int
	if err := unix.Pipe2(fds[:], unix.O_CLOEXEC); err != nil {
		t.Fatal(err)
	}
	line, err := newKernelLine(fds[0], "pipe")
	if err != nil {
		t.Fatal(err)
	}
	queue := os.NewFile(uintptr(fds[1]), "queue")
	t.Cleanup(func() { line.Close(); queue.Close() })
	return line, queue
}

func TestQueuedEdgesAreReadEvenWhenTheTimeIsUp(t *testing.T) {
	line, queue := pipeLine(t)
	const edges = 100 // more than one read takes
	for i := range uint32(edges) {
		record := make([]byte, 48)
		binary.NativeEndian.PutUint64(record, 1<<40+uint64(i))
		binary.NativeEndian.PutUint32(record[8:], 1+i%2)
		binary.NativeEndian.PutUint32(record[20:], i)
		if _, err := queue.Write(record); err != nil {
			t.Fatal(err)
		}
	}
	for i := range uint32(edges) {
		want := wire.Edge{High: i%2 == 0, At: 1<<40 + time.Duration(i), Seq: i}
		if got, ok, err := line.Next(0); got != want || !ok || err != nil {
			t.Fatalf("got %+v, %v, %v; want %+v", got, ok, err, want)
		}
	}
	until := line.Now() + 5*time.Millisecond
	if _, ok, err := line.Next(until); ok || err != nil || line.Now() < until {
		t.Errorf("an empty queue gave %v, %v, %v before the time", ok, err, until-line.Now())
	}
}

func TestAWaitFailsWhenEitherEndCloses(t *testing.T) {
	for end := range 2 {
		line, queue := pipeLine(t)
		go []io.Closer{line, queue}[end].Close()
		if _, _, err := line.Next(wire.Forever); err == nil {
			t.Errorf("end %d: no error", end)
		}
	}
}
