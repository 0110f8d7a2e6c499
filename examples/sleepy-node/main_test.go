package main

import (
	"context"
	"encoding/binary"
	"errors"
	"sync/atomic"
	"testing"
	"time"

	"periph.io/x/conn/v3/i2c"

	"example.com/dormouse/internal/lab/exampletest"
	"example.com/dormouse/sdk"
	"example.com/dormouse/sensors/tmp10x"
)

// tmp102 is a bus with one chip, whose conversions take no time.
type tmp102 struct {
	i2c.Bus
	config     [2]byte
	sixteenths atomic.Int32 // of a degree
	faults     atomic.Int32 // how many more transactions fail
}

func (*tmp102) String() string { return "a fake bus" }

func (c *tmp102) Tx(_ uint16, w, r []byte) error {
	switch {
	case c.faults.Add(-1) >= 0:
		return errors.New("a loose wire")
	case w[0] == 0:
		binary.BigEndian.PutUint16(r, uint16(c.sixteenths.Load()<<4))
	default:
		copy(c.config[:], w[1:])
		copy(r, c.config[:])
	}
	return nil
}

func TestNumberedTemperaturesGoOnAfterAFault(t *testing.T) {
	chip := new(tmp102)
	chip.sixteenths.Store(21.5 * 16)
	e := exampletest.Start(t, "shed/air", func(ctx context.Context, cfg sdk.Config) error {
		return run(ctx, cfg, chip, tmp10x.TMP102, 100*time.Millisecond)
	})
	first := e.ExpectReading("temperature", 21.5)

	chip.faults.Store(2)
	chip.sixteenths.Store(-3.25 * 16)
	later := e.ExpectReading("temperature", -3.25, 21.5)
	if first.Seq != 1 || later.Seq <= first.Seq {
		t.Errorf("the readings are numbered %d and %d", first.Seq, later.Seq)
	}
}
