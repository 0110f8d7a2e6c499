package gpio_test

import (
	"context"
	"fmt"
	"log"
	"time"

	"example.com/dormouse/sensors/gpio"
	"example.com/dormouse/sensors/gpio/gpiotest"
)

// A button between GPIO17 and ground. On a real board, leave Board out.
func ExampleWatch() {
	board := gpiotest.NewBoard("GPIO17")
	button, err := gpio.Watch(gpio.Input{
		Line: "GPIO17", Pull: gpio.PullUp, ActiveLow: true, Debounce: 20 * time.Millisecond, Board: board,
	})
	if err != nil {
		log.Fatal(err)
	}
	defer button.Close()

	board.Pin("GPIO17").Set(false, true, false) // a press, with a bounce
	event, err := button.Wait(context.Background())
	fmt.Println(event.Level, err)
	// Output: true <nil>
}
