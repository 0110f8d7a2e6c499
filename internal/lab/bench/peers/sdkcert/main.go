// Sdkcert does one wake with Dormouse's SDK and a client certificate. It is a
// program of its own so that the sdk program links no code to load a key.
package main

import (
	"example.com/dormouse/internal/lab/bench/peers/job"
	"example.com/dormouse/internal/lab/bench/peers/sdkwake"
	"example.com/dormouse/sdk"
)

func main() { job.MainWithCertificate(sdk.LoadCertificate, sdkwake.Do) }
