package main

import (
	"context"
	"errors"
	"syscall"
	"testing"
	"time"

	"example.com/dormouse/internal/lab/exampletest"
	"example.com/dormouse/sdk"
	"example.com/dormouse/sensors/gpio"
	"example.com/dormouse/sensors/gpio/gpiotest"
)

func start(t *testing.T) (*exampletest.Example, *gpiotest.Pin) {
	board := gpiotest.NewBoard("GPIO17")
	return exampletest.Start(t, "shed/door", func(ctx context.Context, cfg sdk.Config) error {
		return run(ctx, cfg, gpio.Input{Line: "GPIO17", Pull: gpio.PullUp, Debounce: time.Millisecond, Board: board})
	}), board.Pin("GPIO17")
}

func TestTheFirstStateAndEachChangeArePublishedOnce(t *testing.T) {
	e, pin := start(t)
	e.ExpectReading("level", 1)
	pin.Set(false, true, false) // the contact bounces
	e.ExpectReading("level", 0)
	pin.Set(true)
	if r := e.ExpectReading("level", 1); r.Seq != 3 {
		t.Errorf("the third reading is numbered %d", r.Seq)
	}
}

func TestAFailedLineEndsTheProgramWithItsError(t *testing.T) {
	e, pin := start(t)
	e.ExpectReading("level", 1)
	pin.Fail(syscall.ENODEV)
	if err := e.Wait(); !errors.Is(err, syscall.ENODEV) {
		t.Errorf("ended with %v", err)
	}
}
