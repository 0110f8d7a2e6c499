package chips

import (
	"errors"
	"fmt"
	"strings"
	"testing"

	"periph.io/x/conn/v3/i2c/i2ctest"
)

// An emptyBus has no chips, and notes the address that was called.
type emptyBus struct {
	i2ctest.Record
	called uint16
}

func (b *emptyBus) Tx(addr uint16, _, _ []byte) error {
	b.called = addr
	return errors.New("no answer")
}

func TestAChipIsNamedByTheAddressThatItsDriverCalls(t *testing.T) {
	for name, d := range drivers {
		if d.onI2C == nil {
			continue
		}
		bus, c := new(emptyBus), Chip{Driver: name, Bus: "3"}
		s, err := d.onI2C(bus, c)
		if err != nil {
			t.Fatal(err)
		}
		_, err = s.Read(t.Context())
		if want := fmt.Sprintf(`0x%02x on bus "3"`, bus.called); err == nil || !strings.HasSuffix(c.String(), want) {
			t.Errorf("got %q and %v, want %q and an error", c, err, want)
		}
	}
}

func TestBusNames(t *testing.T) {
	for name, want := range map[string][2]bool{ // I2C, SPI
		"": {true, true}, "/dev/x": {true, true}, "10": {true, false}, "0.12": {false, true},
		"/": {}, "/a\n": {}, "0.": {}, ".0": {}, "0.0.0": {}, "1x1": {}, "-1": {},
	} {
		if got := [2]bool{isI2CName(name), isSPIName(name)}; got != want {
			t.Errorf("%q suits I2C and SPI: %v, want %v", name, got, want)
		}
	}
}
