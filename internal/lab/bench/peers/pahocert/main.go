// Pahocert does one wake with paho.mqtt.golang and a client certificate. It is a
// program of its own so that the paho program links no code to load a key.
package main

import (
	"crypto/tls"

	"example.com/dormouse/internal/lab/bench/peers/job"
	"example.com/dormouse/internal/lab/bench/peers/pahowake"
)

func main() { job.MainWithCertificate(load, pahowake.Do) }

func load(certFile, keyFile string) (*tls.Certificate, error) {
	cert, err := tls.LoadX509KeyPair(certFile, keyFile)
	return &cert, err
}
