package testbed_test

import (
	"crypto/tls"
	"errors"
	"testing"

	"github.com/quic-go/quic-go"

	"example.com/dormouse/internal/lab/testbed"
	"example.com/dormouse/internal/packet"
)

func TestPeerScriptsAnIndependentClient(t *testing.T) {
	peer := testbed.NewPeer(t, testbed.PeerConfig{PlainTCP: true})
	observers := make(chan *testbed.Observer)
	go func() { observers <- testbed.Observe(t, peer.Addr(), "a/#") }()

	s, connect := peer.Accept().Greet(packet.Connack{})
	if connect.Version != packet.V311 {
		t.Errorf("the version is %d, want 3.1.1", connect.Version)
	}
	s.Grant(testbed.Expect[*packet.Subscribe](s))
	observer := testbed.Receive(t, observers, "the observer")

	s.Send(&packet.Publish{Topic: "a/b", Payload: []byte("hello"), QoS: 1, ID: 7})
	observer.Expect("a/b", "hello")
	s.ExpectAck(packet.TypePuback, 7)
}

func TestPeerSpeaksTLSOnItsQUICPort(t *testing.T) {
	peer := testbed.NewPeer(t, testbed.PeerConfig{
		TLS: func(c *tls.Config) { c.ClientAuth = tls.RequireAndVerifyClientCert },
	})
	raw, err := tls.Dial("tcp", peer.Addr(), peer.PKI.ClientTLS(peer.PKI.Client("shed")))
	if err != nil {
		t.Fatal(err)
	}
	client := testbed.NewStream(t, raw, raw, packet.V5)
	client.Send(&packet.Connect{ClientID: "shed"},
		&packet.Publish{Topic: "t", Payload: []byte("one")}, &packet.Publish{Topic: "t", Payload: []byte("two")})

	s, _ := peer.Accept().Greet(packet.Connack{})
	first, second := testbed.Expect[*packet.Publish](s), testbed.Expect[*packet.Publish](s)
	if got := string(first.Payload) + string(second.Payload); got != "onetwo" {
		t.Errorf("the payloads are %q", got)
	}
	testbed.Expect[*packet.Connack](client)
	client.Close()
	_ = s.ExpectEnd()
}

// ticketCache says when a ticket has arrived.
type ticketCache struct {
	tls.ClientSessionCache
	stored chan struct{}
}

func (c ticketCache) Put(key string, s *tls.ClientSessionState) {
	c.ClientSessionCache.Put(key, s)
	if s != nil {
		c.stored <- struct{}{}
	}
}

func TestPeerAcceptsEarlyDataUntilReconfigured(t *testing.T) {
	peer := testbed.NewPeer(t, testbed.PeerConfig{})
	cache := ticketCache{tls.NewLRUClientSessionCache(1), make(chan struct{}, 8)}
	config := peer.PKI.ClientTLS()
	config.NextProtos, config.ClientSessionCache = []string{packet.ALPN}, cache

	connect := func(wantResumed, wantEarly bool) {
		t.Helper()
		client, err := quic.DialAddrEarly(testbed.Context(t), peer.Addr(), config, nil)
		if err != nil {
			t.Fatal(err)
		}
		conn := peer.Accept()
		testbed.Receive(t, cache.stored, "a ticket")
		if resumed := conn.QUIC.ConnectionState().TLS.DidResume; resumed != wantResumed || conn.Early() != wantEarly {
			t.Errorf("resumed, early = %t, %t; want %t, %t", resumed, conn.Early(), wantResumed, wantEarly)
		}
		_ = client.CloseWithError(5, "")
		if closed, ok := errors.AsType[*quic.ApplicationError](conn.AwaitClose()); !ok || closed.ErrorCode != 5 {
			t.Errorf("closed with %v, want code 5", conn.AwaitClose())
		}
	}
	connect(false, false)
	connect(true, true)
	peer.Reconfigure(testbed.PeerConfig{NoEarlyData: true})
	connect(true, false)
	peer.Reconfigure(testbed.PeerConfig{TicketKeys: [][32]byte{{1}}})
	connect(false, false)
}

func TestStreamsShareTheVersionOfConnect(t *testing.T) {
	peer := testbed.NewPeer(t, testbed.PeerConfig{})
	config := peer.PKI.ClientTLS()
	config.NextProtos = []string{packet.ALPN}
	client, err := quic.DialAddr(testbed.Context(t), testbed.NewRelay(t, peer.Addr()).Addr(), config, nil)
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _ = client.CloseWithError(0, "") }()
	open := func() *testbed.Stream {
		raw, err := client.OpenStream()
		if err != nil {
			t.Fatal(err)
		}
		return testbed.NewStream(t, raw, raw, packet.V311)
	}
	open().Send(&packet.Note{Kind: packet.NoteNumber, Value: 1}, &packet.Connect{ClientID: "shed"})
	data := open()
	data.Send(&packet.Publish{Topic: "t", Payload: []byte("hello"), QoS: 2, ID: 3})

	conn := peer.Accept()
	conn.Greet(packet.Connack{})
	s := conn.Stream()
	s.Ack(testbed.Expect[*packet.Publish](s))
	data.ExpectAck(packet.TypePubrec, 3)
}
