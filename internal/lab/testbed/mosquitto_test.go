//go:build full

package testbed_test

import (
	"crypto/tls"
	"testing"

	"example.com/dormouse/internal/lab/testbed"
	"example.com/dormouse/internal/packet"
)

func TestMosquittoKeepsRetainedMessagesAcrossARestart(t *testing.T) {
	m := testbed.StartMosquitto(t, testbed.MosquittoConfig{Persistence: true})
	testbed.Observe(t, m.Addr).Send(testbed.Message{Topic: "door", Payload: "open", QoS: 1, Retain: true})
	m.Restart()
	observer := testbed.Observe(t, m.Addr, "#")
	observer.Expect("door", "open")
	observer.ExpectNothing("door")
}

func TestMosquittoChecksWhoMayPublishWhat(t *testing.T) {
	m := testbed.StartMosquitto(t, testbed.MosquittoConfig{
		ClientCerts: true,
		Passwords:   map[string]string{"admin": "secret"},
		ACL:         "pattern write %u/#\nuser admin\ntopic #",
	})
	observer := testbed.ObserveAs(t, m.Addr, "admin", "secret", "#")

	plain := dial(t, "tcp", m.Addr)
	anonymous := testbed.NewStream(t, plain, plain, packet.V5)
	anonymous.Send(&packet.Connect{ClientID: "nobody"})
	if testbed.Expect[*packet.Connack](anonymous).Reason == 0 {
		t.Error("a client with no password was admitted")
	}

	secure, err := tls.Dial("tcp", m.TLSAddr, m.PKI.ClientTLS(m.PKI.Client("shed")))
	must(t, err)
	defer secure.Close()
	testbed.NewStream(t, secure, secure, packet.V5).Send(
		&packet.Connect{ClientID: "shed"},
		&packet.Publish{Topic: "house/door", Payload: []byte("denied")},
		&packet.Publish{Topic: "shed/door", Payload: []byte("allowed")})
	observer.Expect("shed/door", "allowed")
}
