package host

import (
	"errors"
	"fmt"
	"os"
	"syscall"
	"unsafe"

	"periph.io/x/conn/v3/i2c"
	"periph.io/x/conn/v3/physic"

	"example.com/dormouse/sensors/internal/devfile"
)

// From linux/i2c-dev.h and linux/i2c.h.
const (
	i2cFuncs    = 0x0705
	i2cRdwr     = 0x0707
	i2cFuncI2C  = 0x1
	i2cFlagRead = 0x1
	i2cMaxBytes = 8192

	// errRemoteIO is EREMOTEIO, a Pi's word for a missing acknowledgement.
	errRemoteIO = syscall.Errno(121)
)

type i2cMessage struct {
	addr, flags, len uint16
	buf              *byte
}

type i2cTransfer struct {
	messages *i2cMessage
	count    uint32
}

type i2cBus struct {
	file  *os.File
	ioctl ioctlFunc
}

// OpenI2C opens an I²C bus by number ("1") or path ("/dev/i2c-1"). The empty
// name means the bus on a Pi's header, or another board's only bus.
//
// Addresses have 7 bits. A transaction writes and reads at most 8,192 bytes each.
func OpenI2C(name string) (i2c.BusCloser, error) { return openI2C("/", name, devfile.Ioctl) }

func openI2C(root, name string, ioctl ioctlFunc) (i2c.BusCloser, error) {
	f, err := i2cKind.open(root, name)
	if err != nil {
		return nil, err
	}
	var abilities uint // C's unsigned long
	if err := ioctl(f, i2cFuncs, unsafe.Pointer(&abilities)); err != nil {
		f.Close()
		return nil, fmt.Errorf("%q is not an I2C bus: %w", f.Name(), err)
	}
	if abilities&i2cFuncI2C == 0 {
		f.Close()
		return nil, fmt.Errorf("%q speaks only SMBus: choose another bus", f.Name())
	}
	return &i2cBus{file: f, ioctl: ioctl}, nil
}

func (b *i2cBus) String() string { return b.file.Name() }
func (b *i2cBus) Close() error   { return b.file.Close() }

func (b *i2cBus) SetSpeed(physic.Frequency) error {
	return fmt.Errorf("%s: the speed is fixed at boot (on a Pi: dtparam=i2c_arm_baudrate in config.txt): %w", b, errors.ErrUnsupported)
}

// Tx writes w and then, after a repeated start, fills r. The kernel holds the
// bus throughout.
func (b *i2cBus) Tx(addr uint16, w, r []byte) error {
	if err := b.tx(addr, w, r); err != nil {
		return fmt.Errorf("%s, address 0x%02x: %w", b, addr, err)
	}
	return nil
}

func (b *i2cBus) tx(addr uint16, w, r []byte) error {
	if addr > 0x7f {
		return errors.New("an address has 7 bits: halve one that includes the read/write bit")
	}
	if len(w) > i2cMaxBytes || len(r) > i2cMaxBytes {
		return fmt.Errorf("a transfer has at most %d bytes", i2cMaxBytes)
	}
	messages := make([]i2cMessage, 0, 2)
	if len(w) > 0 || len(r) == 0 { // with neither, an empty write asks whether a chip is there
		messages = append(messages, i2cMessage{addr: addr, len: uint16(len(w)), buf: unsafe.SliceData(w)})
	}
	if len(r) > 0 {
		messages = append(messages, i2cMessage{addr: addr, flags: i2cFlagRead, len: uint16(len(r)), buf: &r[0]})
	}
	err := b.ioctl(b.file, i2cRdwr, unsafe.Pointer(&i2cTransfer{&messages[0], uint32(len(messages))}))
	switch {
	case errors.Is(err, syscall.ENXIO), errors.Is(err, errRemoteIO):
		return fmt.Errorf("no answer (%w): check the wiring, and the address with i2cdetect", err)
	case errors.Is(err, syscall.ETIMEDOUT):
		return fmt.Errorf("the bus is stuck (%w): check the pull-ups, and for a short to ground", err)
	}
	return err
}
