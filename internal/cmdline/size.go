package cmdline

import (
	"errors"
	"math"
	"strconv"
	"strings"
)

// A Size is a flag such as 4096, 64K or 256MiB. Units are powers of 1024.
type Size int64

const sizeUnits = "KMG"

// Type names the kind of flag.
func (s *Size) Type() string { return "size" }

func (s *Size) String() string {
	n, unit := int64(*s), ""
	for i := 0; i < len(sizeUnits) && n > 0 && n%1024 == 0; i++ {
		n, unit = n/1024, sizeUnits[i:i+1]+"iB"
	}
	return strconv.FormatInt(n, 10) + unit
}

// Set parses a positive size.
func (s *Size) Set(text string) error {
	digits, shift := strings.TrimSuffix(strings.ToUpper(text), "B"), 0
	for i, unit := range sizeUnits {
		if rest, ok := strings.CutSuffix(strings.TrimSuffix(digits, "I"), string(unit)); ok {
			digits, shift = rest, 10*(i+1)
			break
		}
	}
	n, err := strconv.ParseInt(digits, 10, 64)
	if err != nil || n <= 0 || n > math.MaxInt64>>shift {
		return errors.New("give a size such as 4096, 64KiB or 256MiB")
	}
	*s = Size(n << shift)
	return nil
}

// RoughSize is a size for people to read.
func RoughSize(n int64) string {
	switch {
	case n == 1:
		return "1 byte"
	case n < 1024:
		return strconv.FormatInt(n, 10) + " bytes"
	}
	size, unit := float64(n)/1024, 0
	for ; size >= 1024 && unit+1 < len(sizeUnits); unit++ {
		size /= 1024
	}
	return strconv.FormatFloat(size, 'f', 1, 64) + " " + sizeUnits[unit:unit+1] + "iB"
}
