package host

import (
	"bytes"
	"errors"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"unsafe"

	"periph.io/x/conn/v3/i2c"
	"periph.io/x/conn/v3/physic"
	"periph.io/x/conn/v3/spi"
)

const model = "sys/firmware/devicetree/base/model"

// board makes a root folder with the given files. Each holds a Pi's name.
func board(t *testing.T, files ...string) string {
	root := t.TempDir()
	for _, name := range files {
		path := filepath.Join(root, name)
		if err := errors.Join(os.MkdirAll(filepath.Dir(path), 0o700), os.WriteFile(path, []byte("Raspberry Pi Zero W\x00"), 0o600)); err != nil {
			t.Fatal(err)
		}
	}
	return root
}

func wantError(t *testing.T, err error, words ...string) {
	t.Helper()
	for _, word := range words {
		if err == nil || !strings.Contains(err.Error(), word) {
			t.Errorf("got %v, want an error with %q", err, word)
		}
	}
}

func TestNamesChooseTheDevice(t *testing.T) {
	for _, c := range []struct {
		kind       kind
		name, want string
		files      []string
	}{
		{i2cKind, "", "i2c-1", []string{model, "dev/i2c-0", "dev/i2c-1", "dev/i2c-20"}},
		{i2cKind, "", "i2c-3", []string{"dev/i2c-3"}},
		{i2cKind, "0", "i2c-0", []string{"dev/i2c-0", "dev/i2c-1"}},
		{i2cKind, "i2c-0", "i2c-0", []string{"dev/i2c-0", "dev/i2c-1"}},
		{spiKind, "", "spidev0.0", []string{model, "dev/spidev0.0", "dev/spidev0.1"}},
		{spiKind, "0.1", "spidev0.1", []string{"dev/spidev0.0", "dev/spidev0.1"}},
	} {
		f, err := c.kind.open(board(t, c.files...), c.name)
		if err != nil || filepath.Base(f.Name()) != c.want {
			t.Fatalf("%+v: got %v, %v", c, f, err)
		}
		f.Close()
	}
}

func TestAPiWithItsBusDisabledIsToldToEnableIt(t *testing.T) {
	_, err := i2cKind.open(board(t, model, "dev/i2c-2"), "")
	wantError(t, err, "i2c-1", "do_i2c", "i2c-2")
	if !errors.Is(err, syscall.ENOENT) {
		t.Errorf("%v lost its errno", err)
	}
}

func TestAnotherBoardWithSeveralBusesIsNotGuessedAt(t *testing.T) {
	_, err := i2cKind.open(board(t, "dev/i2c-0", "dev/i2c-1"), "")
	wantError(t, err, "more than one", "i2c-0", "i2c-1")
}

func TestAnOrdinaryFileIsNoBus(t *testing.T) {
	path := filepath.Join(board(t, "file"), "file")
	_, err := OpenI2C(path)
	wantError(t, err, path, "not an I2C bus")
	_, err = OpenSPI(path)
	wantError(t, err, path, "not an SPI port")
}

// echoBus has one chip, at 0x48, which answers with what was last written to it.
func echoBus(t *testing.T) i2c.Bus {
	var held []byte
	bus, err := openI2C(board(t, "dev/i2c-1"), "", func(_ *os.File, request uintptr, arg unsafe.Pointer) error {
		if request == i2cFuncs {
			*(*uint)(arg) = i2cFuncI2C
			return nil
		}
		transfer := (*i2cTransfer)(arg)
		for _, m := range unsafe.Slice(transfer.messages, transfer.count) {
			switch b := unsafe.Slice(m.buf, m.len); {
			case m.addr != 0x48:
				return errRemoteIO
			case m.flags == i2cFlagRead:
				copy(b, held)
			default:
				held = slices.Clone(b)
			}
		}
		return nil
	})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { bus.Close() })
	return bus
}

func TestI2CWritesThenReads(t *testing.T) {
	bus := echoBus(t)
	for _, w := range [][]byte{{1, 2}, nil} {
		var r [2]byte
		if err := bus.Tx(0x48, w, r[:]); err != nil || r != [2]byte{1, 2} {
			t.Errorf("writing %v: read %v, %v", w, r, err)
		}
	}
}

func TestI2CErrorsNameBusAndAddress(t *testing.T) {
	bus := echoBus(t)
	err := bus.Tx(0x77, nil, nil)
	wantError(t, err, "i2c-1", "0x77", "wiring")
	if !errors.Is(err, errRemoteIO) {
		t.Errorf("%v lost its errno", err)
	}
	wantError(t, bus.Tx(0xec, nil, nil), "7 bits")
	wantError(t, bus.Tx(0x48, make([]byte, 1<<16), nil), "8192")
}

func TestSPITransfersCarryTheirConnectionsSettings(t *testing.T) {
	var mode uint8
	var got []spiTransfer
	port, err := openSPI(board(t, "dev/spidev0.0"), "", func(_ *os.File, request uintptr, arg unsafe.Pointer) error {
		switch request {
		case spiReadMode:
			*(*uint8)(arg) = spiCSHigh | 1
		case spiWriteMode:
			mode = *(*uint8)(arg)
		case 0x40206b00, 0x40406b00: // SPI_IOC_MESSAGE(1) and (2)
			got = slices.Clone(unsafe.Slice((*spiTransfer)(arg), request>>21&3))
		default:
			return syscall.ENOTTY
		}
		return nil
	})
	if err != nil {
		t.Fatal(err)
	}
	defer port.Close()
	full, err1 := port.Connect(2*physic.MegaHertz, spi.Mode2|spi.LSBFirst, 8)
	half, err2 := port.Connect(physic.KiloHertz, spi.HalfDuplex, 9)
	if err := errors.Join(err1, err2, port.LimitSpeed(physic.MegaHertz)); err != nil {
		t.Fatal(err)
	}
	w, r := bytes.Repeat([]byte{1}, 4), make([]byte, 4)
	tx, rx := uint64(uintptr(unsafe.Pointer(&w[0]))), uint64(uintptr(unsafe.Pointer(&r[0])))
	check := func(err error, wantMode uint8, want ...spiTransfer) {
		t.Helper()
		if err != nil || mode != wantMode || !slices.Equal(got, want) {
			t.Errorf("got %v, mode %#x, %+v; want mode %#x, %+v", err, mode, got, wantMode, want)
		}
	}
	check(full.Tx(w, r), 0x0e, spiTransfer{tx: tx, rx: rx, len: 4, hertz: 1e6, bits: 8})
	check(half.Tx(w, r[:2]), 0x14, spiTransfer{tx: tx, len: 4, hertz: 1e3, bits: 9}, spiTransfer{rx: rx, len: 2, hertz: 1e3, bits: 9})
	wantError(t, full.Tx(w, r[:2]), "spidev0.0", "as many bytes")
}
