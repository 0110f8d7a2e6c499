package gpio

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"unsafe"

	"golang.org/x/sys/unix"

	"example.com/dormouse/sensors/gpio/internal/wire"
	"example.com/dormouse/sensors/internal/devfile"
)

// The line flags of linux/gpio.h.
const (
	flagInput    = 1 << 2
	flagOutput   = 1 << 3
	flagRising   = 1 << 4
	flagFalling  = 1 << 5
	flagPullUp   = 1 << 8
	flagPullDown = 1 << 9
	flagNoPull   = 1 << 10
)

// kernel is the Board whose chips are in the folder dev.
type kernel struct{ dev string }

// A place is where a line is.
type place struct {
	chip   string // a path
	offset uint32
}

func (k kernel) Request(r wire.Request) (wire.Line, error) {
	at, err := k.find(r.Name)
	if err != nil {
		return nil, err
	}
	chip, err := devfile.Open(at.chip, "gpio")
	if err != nil {
		return nil, err
	}
	defer chip.Close()
	req := lineRequest(r, at.offset)
	err = devfile.Ioctl(chip, unix.GPIO_V2_GET_LINE_IOCTL, unsafe.Pointer(req))
	switch {
	case errors.Is(err, unix.EBUSY):
		info, _ := lineInfo(chip, at.offset) // without it the holder has no name
		holder := cmp.Or(unix.ByteSliceToString(info.Consumer[:]), "the kernel")
		return nil, fmt.Errorf("held by %q (%w): stop that program, remove that overlay, or use another line", holder, err)
	case errors.Is(err, unix.ENXIO), errors.Is(err, unix.ENODEV):
		return nil, fmt.Errorf("%s cannot report this line's edges (%w): use another line", at.chip, err)
	case err != nil:
		return nil, fmt.Errorf("%s refuses line %d: %w", at.chip, at.offset, err)
	}
	return newKernelLine(int(req.Fd), at.chip)
}

func lineRequest(r wire.Request, offset uint32) *unix.GPIOV2LineRequest {
	when := func(wanted bool, flag uint64) uint64 {
		if wanted {
			return flag
		}
		return 0
	}
	req := &unix.GPIOV2LineRequest{Num_lines: 1, Event_buffer_size: wire.QueueSize}
	req.Offsets[0] = offset
	copy(req.Consumer[:len(req.Consumer)-1], filepath.Base(os.Args[0]))
	req.Config.Flags = when(r.Output, flagOutput) | when(!r.Output, flagInput) |
		when(r.Rising, flagRising) | when(r.Falling, flagFalling) |
		when(r.PullUp, flagPullUp) | when(r.PullDown, flagPullDown) | when(r.NoPull, flagNoPull)
	if r.Output {
		req.Config.Num_attrs = 1
		req.Config.Attrs[0] = unix.GPIOV2LineConfigAttribute{
			// Flags is the first member of a union, which here holds the levels.
			Attr: unix.GPIOV2LineAttribute{Id: unix.GPIO_V2_LINE_ATTR_ID_OUTPUT_VALUES, Flags: when(r.High, 1)},
			Mask: 1,
		}
	}
	return req
}

// find looks on every chip, since their numbers change between kernels.
func (k kernel) find(name string) (place, error) {
	if chip, offset, ok := strings.Cut(name, ":"); ok && strings.HasPrefix(chip, "gpiochip") {
		n, err := strconv.ParseUint(offset, 10, 16)
		if err != nil {
			return place{}, errors.New(`the offset must be a number, as in "gpiochip0:17"`)
		}
		return place{filepath.Join(k.dev, chip), uint32(n)}, nil
	}
	entries, err := os.ReadDir(k.dev)
	if err != nil {
		return place{}, err
	}
	var names []string
	var places []place
	var unreadable error
	for _, entry := range entries {
		// A Pi keeps a chip's former name as a link to it.
		if !strings.HasPrefix(entry.Name(), "gpiochip") || entry.Type()&fs.ModeSymlink != 0 {
			continue
		}
		chip := filepath.Join(k.dev, entry.Name())
		found, err := lineNames(chip)
		unreadable = cmp.Or(unreadable, err)
		for offset, name := range found {
			names, places = append(names, name), append(places, place{chip, uint32(offset)})
		}
	}
	if len(names) == 0 {
		return place{}, cmp.Or(unreadable, fmt.Errorf("there is no %s/gpiochip*: this machine has no pins, or a container hides them", k.dev))
	}
	i, err := wire.Find(name, names)
	if err != nil {
		return place{}, errors.Join(err, unreadable)
	}
	return places[i], nil
}

// lineNames returns the names of a chip's lines, by offset.
func lineNames(path string) ([]string, error) {
	chip, err := devfile.Open(path, "gpio")
	if err != nil {
		return nil, err
	}
	defer chip.Close()
	var about unix.GPIOChipInfo
	if err := devfile.Ioctl(chip, unix.GPIO_GET_CHIPINFO_IOCTL, unsafe.Pointer(&about)); err != nil {
		return nil, fmt.Errorf("%s is not a GPIO chip: %w", path, err)
	}
	var names []string
	for offset := range about.Lines {
		info, err := lineInfo(chip, offset)
		if err != nil {
			return nil, fmt.Errorf("%s does not describe its lines (%w): Linux 5.10 or later is needed", path, err)
		}
		names = append(names, unix.ByteSliceToString(info.Name[:]))
	}
	return names, nil
}

func lineInfo(chip *os.File, offset uint32) (*unix.GPIOV2LineInfo, error) {
	info := &unix.GPIOV2LineInfo{Offset: offset}
	return info, devfile.Ioctl(chip, unix.GPIO_V2_GET_LINEINFO_IOCTL, unsafe.Pointer(info))
}
