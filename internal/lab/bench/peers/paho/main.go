// Paho does one wake with paho.mqtt.golang.
package main

import (
	"example.com/dormouse/internal/lab/bench/peers/job"
	"example.com/dormouse/internal/lab/bench/peers/pahowake"
)

func main() { job.Main(pahowake.Do) }
