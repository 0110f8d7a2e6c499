// Sdk does one wake with Dormouse's SDK.
package main

import (
	"example.com/dormouse/internal/lab/bench/peers/job"
	"example.com/dormouse/internal/lab/bench/peers/sdkwake"
)

func main() { job.Main(sdkwake.Do) }
