package sensors_test

import (
	"fmt"
	"log"
	"time"

	"periph.io/x/conn/v3/physic"

	"example.com/dormouse/sensors"
)

func Example() {
	r := sensors.Reading{Time: time.Unix(1790000000, 0), ClockSet: true, Seq: 7, Values: []sensors.Value{
		sensors.Temperature(physic.ZeroCelsius + 21500*physic.MilliKelvin),
	}}
	fmt.Printf("%s\n", r.AppendJSON(nil))

	payload := r.AppendMsgpack(nil)
	received, err := sensors.Decode(payload)
	if err != nil {
		log.Fatal(err)
	}
	if t, ok := received.Temperature(); ok {
		fmt.Println(t, "in", len(payload), "bytes")
	}
	// Output:
	// {"time":1790000000000,"clock_set":true,"seq":7,"data":{"temperature":21.5}}
	// 21.500°C in 54 bytes
}
