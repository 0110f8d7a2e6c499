// Package job is the command line and the output that the benchmark's peer
// programs share. Each peer does one wake with one library and links no other,
// so that its processor time and memory are that library's.
package job

import (
	"crypto/tls"
	"crypto/x509"
	"flag"
	"fmt"
	"log"
	"os"
	"time"
)

// CommandPrefix starts the line that gives a received message.
const CommandPrefix = "command "

// A Job is one wake, at QoS 1.
type Job struct {
	URL, CAFile, State string
	ClientID, Topic    string
	Message            string // if empty, collect what is queued for Topic
	WillTopic          string
	Certificate        *tls.Certificate // or nil
}

// Main does the job that the command line describes.
func Main(do func(Job) error) {
	var j Job
	flag.StringVar(&j.URL, "broker", "", "the broker's URL")
	flag.StringVar(&j.CAFile, "cafile", "", "the CA to trust")
	flag.StringVar(&j.State, "state", "", "a folder that outlasts the wake")
	flag.StringVar(&j.ClientID, "i", "", "the client id")
	flag.StringVar(&j.Topic, "t", "", "the topic")
	flag.StringVar(&j.Message, "m", "", "the message to publish; without one, collect queued messages")
	flag.StringVar(&j.WillTopic, "will-topic", "", "the topic of an empty will")
	flag.Parse()
	if err := do(j); err != nil {
		log.Fatal(err)
	}
}

// MainWithCertificate is [Main] with the flags -cert and -key, whose files load reads.
func MainWithCertificate(load func(certFile, keyFile string) (*tls.Certificate, error), do func(Job) error) {
	certFile, keyFile := flag.String("cert", "", "the client certificate"), flag.String("key", "", "its key")
	Main(func(j Job) (err error) {
		if j.Certificate, err = load(*certFile, *keyFile); err != nil {
			return err
		}
		return do(j)
	})
}

// TLS returns settings that match Dormouse's defaults. Go's own would add a
// post-quantum key share of over a kilobyte each way.
func (j Job) TLS() (*tls.Config, error) {
	pem, err := os.ReadFile(j.CAFile)
	if err != nil {
		return nil, err
	}
	roots := x509.NewCertPool()
	if !roots.AppendCertsFromPEM(pem) {
		return nil, fmt.Errorf("%q holds no certificate", j.CAFile)
	}
	config := &tls.Config{RootCAs: roots, MinVersion: tls.VersionTLS13, CurvePreferences: []tls.CurveID{tls.X25519}}
	if j.Certificate != nil {
		config.Certificates = []tls.Certificate{*j.Certificate}
	}
	return config, nil
}

// Acknowledged reports that the broker has just acknowledged the message, in
// the form of dormouse pub --report.
func Acknowledged(handshake string) {
	fmt.Printf(`{"handshake":%q,"acknowledged":%q}`+"\n", handshake, time.Now().Format(time.RFC3339Nano))
}

// Received reports a message.
func Received(payload []byte) { fmt.Printf("%s%s\n", CommandPrefix, payload) }
