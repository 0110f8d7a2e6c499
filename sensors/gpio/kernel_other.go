//go:build !linux

package gpio

import (
	"errors"
	"fmt"

	"example.com/dormouse/sensors/gpio/internal/wire"
)

type kernel struct{ dev string }

func (kernel) Request(wire.Request) (wire.Line, error) {
	return nil, fmt.Errorf("pins need Linux: %w", errors.ErrUnsupported)
}
