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
