package main

import (
	"fmt"
	"net"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"example.com/dormouse/internal/gateway"
	"example.com/dormouse/internal/lab/testbed"
	"example.com/dormouse/internal/packet"
)

func withPeer(t *testing.T) (*device, *testbed.Peer) {
	peer := testbed.NewPeer(t, testbed.PeerConfig{})
	return newDevice(t, "--broker", peer.URL(), "--cafile", peer.PKI.CAFile, "--early-data", "never"), peer
}

func ends(t *testing.T, p *testbed.Process, code int, phrase string) {
	t.Helper()
	if got := p.Wait(); got != code || len(p.Matching(phrase)) == 0 {
		t.Fatalf("exit code %d, want %d with %q: %v", got, code, phrase, p.Lines())
	}
}

func TestUnconfirmedQoS0Fails(t *testing.T) {
	t.Parallel()
	d, peer := withPeer(t)
	p := d.start("pub -t a -m x")
	peer.Accept().Greet(packet.Connack{}) // and then it reads nothing
	ends(t, p, 1, "may not have arrived")
}

func TestBrokerWithoutQoS2DrawsAWarning(t *testing.T) {
	t.Parallel()
	d, peer := withPeer(t)
	p := d.start("pub -q 2 -t a -m x")
	s, _ := peer.Accept().Greet(packet.Connack{})
	s.Send(&packet.Ack{Kind: packet.TypePuback, ID: testbed.Expect[*packet.Publish](s).ID})
	ends(t, p, 0, "lacks QoS 2")
}

func TestChangedIDIsTold(t *testing.T) {
	t.Parallel()
	d, _, _ := withGateway(t)
	d.run("pub --state s -i a -q 1 -t t/a -n").expect(0)
	d.run("pub --state s -i b -q 1 -t t/a -n").expect(0, "client id has changed", `from "a"`)
}

func TestExpiryUnder311DrawsOneWarning(t *testing.T) {
	t.Parallel()
	d, _, _ := withGateway(t)
	if r := d.pipe("1\n2\n", "pub -V 311 -q 1 -t t/a -l --expiry 1h").expect(0); strings.Count(r.stderr, "cannot carry an expiry") != 1 {
		t.Errorf("it said %q", r.stderr)
	}
}

func TestOnlyARunsOwnRejectionFailsIt(t *testing.T) {
	t.Parallel()
	d, peer := withPeer(t)
	d.run("pub -q 1 -t a -m earlier --timeout 0").expect(75)
	p := d.start("pub -q 1 -t a -m own")
	s, _ := peer.Accept().Greet(packet.Connack{})
	for _, reason := range []packet.Reason{packet.PayloadFormatInvalid, 0} {
		s.Send(&packet.Ack{Kind: packet.TypePuback, ID: testbed.Expect[*packet.Publish](s).ID, Reason: reason})
	}
	ends(t, p, 0, "of the backlog, 1 message rejected by the broker and set aside")
}

func TestPubFailsOnceItsFolderIsDeleted(t *testing.T) {
	t.Parallel()
	d, _, o := withGateway(t)
	cmd := d.command("pub --state s -q 1 -t t/a -l")
	in, err := cmd.StdinPipe()
	noError(t, err)
	p := testbed.Start(t, cmd)
	fmt.Fprintln(in, "1")
	o.Expect("t/a", "1")
	noError(t, os.Rename(filepath.Join(d.home, "s"), filepath.Join(d.home, "gone"))) // at once, since the client may be writing
	noError(t, os.RemoveAll(filepath.Join(d.home, "gone")))
	fmt.Fprintln(in, "2")
	noError(t, in.Close())
	ends(t, p, 1, "line 2 and those after it were not published")
}

func TestSubPrintsWhateverTheBrokerDelivers(t *testing.T) {
	t.Parallel()
	for _, filter := range []string{"$exclusive/t", "$q/t"} {
		d, peer := withPeer(t)
		p := d.start("sub -v -q 1 -t " + filter)
		s, _ := peer.Accept().Greet(packet.Connack{})
		s.Grant(testbed.Expect[*packet.Subscribe](s))
		for i, topic := range []string{"t", "like/no/filter"} {
			s.Send(&packet.Publish{Topic: topic, Payload: []byte("x"), QoS: 1, ID: uint16(i + 1)})
			p.Await(topic + " x")
		}
	}
}

func TestExpiredLineFailsTheRunDespiteABacklog(t *testing.T) {
	t.Parallel()
	d, _, _ := withGateway(t)
	d.pipe("1\n2\n", "pub -q 1 -t t/a -l --timeout 0").expect(75)
	d.pipe("3\n", "pub -q 1 -t t/a -l --expiry 1ns").expect(1, "1 expired")
}

func TestSubFailsIfItNeverSubscribed(t *testing.T) {
	t.Parallel()
	for _, flags := range []string{"-E --timeout 2s", "-W 2"} {
		d, peer := withPeer(t)
		p := d.start("sub -t a " + flags)
		peer.Accept().Greet(packet.Connack{})
		ends(t, p, 1, "not confirmed")
	}
}

func TestSubTellsOfMissesAndTakeoversAsTheyHappen(t *testing.T) {
	t.Parallel()
	d, peer := withPeer(t)
	p := d.start("sub -t a --max-packet 1K")
	s, _ := peer.Accept().Greet(packet.Connack{})
	s.Grant(testbed.Expect[*packet.Subscribe](s))
	s.Send(&packet.Publish{Topic: "a", Payload: make([]byte, 2000)})
	p.Await("1 message missed")
	s.Send(&packet.Disconnect{Reason: packet.SessionTakenOver})
	p.Await("another client uses this client id")
}

// hangUpOnMessages returns the address of a broker that greets every client, and
// closes the connection at its first PUBLISH.
func hangUpOnMessages(t *testing.T) string {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	noError(t, err)
	t.Cleanup(func() { l.Close() })
	answers := map[packet.Type]packet.Packet{packet.TypeConnect: new(packet.Connack), packet.TypePingreq: new(packet.Pingresp)}
	go func() {
		for conn, err := l.Accept(); err == nil; conn, err = l.Accept() {
			r := packet.NewReader(conn, packet.V5, 1<<10)
			for p, err := r.Read(); err == nil && answers[p.Type()] != nil; p, err = r.Read() {
				_, _ = conn.Write(answers[p.Type()].Append(nil, packet.V5)) // if it fails, so does the read
			}
			conn.Close()
		}
	}()
	return l.Addr().String()
}

func TestStallWithNoReasonIs75(t *testing.T) {
	t.Parallel()
	d := newDevice(t, "--broker", "mqtt://"+hangUpOnMessages(t))
	d.pipe(strings.Repeat("x\n", 50), "pub -q 1 -t a -l --timeout 0").expect(75)
	p := d.start("flush")
	ends(t, p, 75, "likely cause")
	ends(t, p, 75, "50 messages stored")
}

func TestDoctorTellsThatEarlyDataIsHeld(t *testing.T) {
	t.Parallel()
	g := testbed.Gateway(t, gateway.Config{KeysFile: filepath.Join(t.TempDir(), "keys")})
	d := newDevice(t, "--broker", g.URL(), "--cafile", g.CAFile())
	d.run(patientDoctor).finds(0, "warning 0-RTT .*holds early data")
	d.run(patientDoctor+"--no-login").finds(0, "not run 0-RTT")
}

func TestDoctorFallsBackAndFailsABrokerThatOnlyGreets(t *testing.T) {
	t.Parallel()
	d, peer := withPeer(t)
	p := d.start(patientDoctor)
	for greeted := 0; greeted < 2; { // the second removes the session
		conn := peer.Accept()
		if conn.QUIC == nil {
			continue
		}
		stream, err := conn.QUIC.AcceptStream(testbed.Context(t))
		if err != nil {
			continue // it only shook hands
		}
		s := testbed.NewStream(t, stream, stream, packet.V5)
		if testbed.Expect[*packet.Connect](s).Version == packet.V311 {
			s.Send(&packet.Connack{})
			s.Next()
			greeted++
		}
		conn.Close(0)
	}
	ends(t, p, 1, "then answers nothing")
}

func TestDoctorsDefaultTimeoutSuitsTheLink(t *testing.T) {
	t.Parallel()
	newDevice(t, "--broker", "quic://"+testbed.FreeAddr(t)).run("doctor").finds(1, "FAILED UDP no answer.*given up early")
	g := testbed.Gateway(t, gateway.Config{})
	slow := testbed.NewRelay(t, g.Addr())
	slow.SetDelay(2 * time.Second)
	newDevice(t, "--broker", "quic://"+slow.Addr(), "--cafile", g.CAFile()).run("doctor --no-login --early-data never").finds(0, "ok UDP", "ok TLS fallback")
}
