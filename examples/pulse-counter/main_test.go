package main

import (
	"context"
	"testing"
	"time"

	"example.com/dormouse/internal/lab/exampletest"
	"example.com/dormouse/sdk"
	"example.com/dormouse/sensors/gpio"
	"example.com/dormouse/sensors/gpio/gpiotest"
)

func TestTheTotalIsPublished(t *testing.T) {
	board := gpiotest.NewBoard("GPIO27")
	e := exampletest.Start(t, "shed/rain", func(ctx context.Context, cfg sdk.Config) error {
		return run(ctx, cfg, gpio.Input{Line: "GPIO27", Pull: gpio.PullUp, Edge: gpio.Falling, Board: board}, 50*time.Millisecond)
	})
	e.ExpectReading("count", 0)
	board.Pin("GPIO27").Set(false, true, false, true, false, true)
	e.ExpectReading("count", 3, 0, 1, 2)
	e.ExpectReading("count", 3) // a total, which sending does not reset
	e.ExpectReading("lost", 0)
}
