package host

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"os"
	"runtime"
	"sync"
	"unsafe"

	"periph.io/x/conn/v3"
	"periph.io/x/conn/v3/physic"
	"periph.io/x/conn/v3/spi"

	"example.com/dormouse/sensors/internal/devfile"
)

// From linux/spi/spidev.h.
const (
	spiReadMode   = 0x80016b01
	spiWriteMode  = 0x40016b01
	spiMessage    = 0x40006b00 // with the size of the transfers in bits 16 to 29
	spiMaxPackets = 511

	spiCSHigh    = 0x04
	spiLSBFirst  = 0x08
	spiThreeWire = 0x10
	spiNoCS      = 0x40
)

type spiTransfer struct {
	tx, rx     uint64
	len, hertz uint32
	_          uint16
	bits       uint8
	csChange   uint8
	_          uint32
}

type spiPort struct {
	file  *os.File
	ioctl ioctlFunc

	mu    sync.Mutex // guards the rest, and joins setting the mode to the transfer
	limit physic.Frequency
	mode  uint8
}

// OpenSPI opens an SPI port by bus and chip select ("0.0") or by path
// ("/dev/spidev0.0"). The empty name means 0.0, or the only port of a board
// that is not a Pi.
//
// A port may be connected more than once; each connection keeps its own
// settings. The kernel limits a transaction, by default to 4,096 bytes.
func OpenSPI(name string) (spi.PortCloser, error) { return openSPI("/", name, devfile.Ioctl) }

func openSPI(root, name string, ioctl ioctlFunc) (spi.PortCloser, error) {
	f, err := spiKind.open(root, name)
	if err != nil {
		return nil, err
	}
	p := &spiPort{file: f, ioctl: ioctl, limit: math.MaxUint32 * physic.Hertz}
	if err := ioctl(f, spiReadMode, unsafe.Pointer(&p.mode)); err != nil {
		f.Close()
		return nil, fmt.Errorf("%q is not an SPI port: %w", f.Name(), err)
	}
	return p, nil
}

func (p *spiPort) String() string { return p.file.Name() }
func (p *spiPort) Close() error   { return p.file.Close() }

func (p *spiPort) LimitSpeed(f physic.Frequency) error {
	if f < physic.Hertz {
		return fmt.Errorf("%s: the speed must be at least 1 Hz", p)
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	p.limit = min(f, math.MaxUint32*physic.Hertz)
	return nil
}

func (p *spiPort) Connect(f physic.Frequency, mode spi.Mode, bits int) (spi.Conn, error) {
	switch {
	case f < physic.Hertz:
		return nil, fmt.Errorf("%s: the speed must be at least 1 Hz", p)
	case bits < 1 || bits > 32:
		return nil, fmt.Errorf("%s: a word has 1 to 32 bits, not %d", p, bits)
	case mode&^(spi.Mode3|spi.HalfDuplex|spi.NoCS|spi.LSBFirst) != 0:
		return nil, fmt.Errorf("%s: unknown mode %#x", p, int(mode))
	}
	c := &spiConn{port: p, speed: f, mode: uint8(mode & spi.Mode3), bits: uint8(bits)}
	if mode&spi.HalfDuplex != 0 {
		c.mode |= spiThreeWire
	}
	if mode&spi.NoCS != 0 {
		c.mode |= spiNoCS
	}
	if mode&spi.LSBFirst != 0 {
		c.mode |= spiLSBFirst
	}
	return c, nil
}

type spiConn struct {
	port       *spiPort
	speed      physic.Frequency
	mode, bits uint8
}

func (c *spiConn) String() string { return c.port.String() }

func (c *spiConn) Duplex() conn.Duplex {
	if c.mode&spiThreeWire != 0 {
		return conn.Half
	}
	return conn.Full
}

func (c *spiConn) Tx(w, r []byte) error {
	if c.Duplex() == conn.Half && len(w) > 0 && len(r) > 0 {
		return c.TxPackets([]spi.Packet{{W: w, KeepCS: true}, {R: r}})
	}
	return c.TxPackets([]spi.Packet{{W: w, R: r}})
}

func (c *spiConn) TxPackets(packets []spi.Packet) error {
	if err := c.transfer(packets); err != nil {
		return fmt.Errorf("%s: %w", c, err)
	}
	return nil
}

func (c *spiConn) transfer(packets []spi.Packet) error {
	if len(packets) == 0 || len(packets) > spiMaxPackets {
		return fmt.Errorf("a transaction has 1 to %d packets", spiMaxPackets)
	}
	p := c.port
	p.mu.Lock()
	defer p.mu.Unlock()

	// The kernel wants addresses as 64-bit integers, so the buffers must not move.
	var pinner runtime.Pinner
	defer pinner.Unpin()
	address := func(b []byte) uint64 {
		if len(b) == 0 {
			return 0
		}
		pinner.Pin(&b[0])
		return uint64(uintptr(unsafe.Pointer(&b[0])))
	}
	transfers := make([]spiTransfer, len(packets))
	for i, packet := range packets {
		if len(packet.W) > 0 && len(packet.R) > 0 && len(packet.W) != len(packet.R) {
			return errors.New("a packet must write and read as many bytes")
		}
		t := spiTransfer{
			tx: address(packet.W), rx: address(packet.R),
			len:   uint32(max(len(packet.W), len(packet.R))),
			hertz: uint32(min(c.speed, p.limit) / physic.Hertz),
			bits:  cmp.Or(packet.BitsPerWord, c.bits),
		}
		// The flag asks for the unusual: to let go between packets, or to hold on after the last.
		if last := i == len(packets)-1; packet.KeepCS == last {
			t.csChange = 1
		}
		transfers[i] = t
	}

	// The mode belongs to the device, where another program may have changed
	// it. The polarity of chip select is the board's business.
	p.mode = p.mode&spiCSHigh | c.mode
	if err := p.ioctl(p.file, spiWriteMode, unsafe.Pointer(&p.mode)); err != nil {
		return fmt.Errorf("set the mode: %w", err)
	}
	size := uintptr(len(transfers)) * unsafe.Sizeof(transfers[0])
	return p.ioctl(p.file, spiMessage|size<<16, unsafe.Pointer(&transfers[0]))
}
