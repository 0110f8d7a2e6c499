package main

import (
	"os"
	"testing"

	"example.com/dormouse/internal/lab/testbed"
	"example.com/dormouse/internal/packet"
)

func TestDefaultClientsRunSideBySide(t *testing.T) {
	d, _, _ := withGateway(t)
	d.run("pub -q 1 -r -t t/a -m kept").expect(0)
	subs := []*testbed.Process{d.start("sub -v -t t/#"), d.start("sub -v -t t/#")}
	for _, p := range subs {
		p.Await("t/a kept")
	}
	d.run("pub -q 1 -t t/a -m live").expect(0)
	for _, p := range subs {
		p.Await("t/a live")
		if code := p.Stop(); code != 0 {
			t.Errorf("exit code %d", code)
		}
	}
}

func TestKeptSubscriptionsLastUntilUnsubscribed(t *testing.T) {
	d, _, o := withGateway(t)
	const sub = "sub -c -i screen -q 1 -v "
	d.run(sub + "-t t/a -E").printed("")
	o.Publish("t/a", "1")
	d.run(sub + "-t t/b -C 1").printed("t/a 1\n")
	d.run(sub + "-t t/b -U t/a -E").printed("")
	o.Publish("t/a", "2")
	o.Publish("t/b", "3")
	d.run(sub + "-t t/b -C 1").printed("t/b 3\n")
}

func TestPubSparesTheSessionThatSubKeeps(t *testing.T) {
	d, _, o := withGateway(t)
	const sub = "sub -c -i screen -q 1 -t t/a "
	d.run(sub + "-E").printed("")
	o.Publish("t/a", "waiting")
	d.run("pub -i screen -q 1 -t other -m x").expect(0)
	d.run(sub + "-C 1 -W 5").printed("waiting\n")
}

func TestWaitFailsOnlyIfTheCountIsNotMet(t *testing.T) {
	d, _, _ := withGateway(t)
	d.run("sub -t t/# -W 2").printed("")
	d.run("sub -t t/# -W 2 -C 1").expect(1, "timed out", "0 of 1 message")
}

func TestSubOutlastsAnOutageButNeedsAFirstConnection(t *testing.T) {
	d, g, o := withGateway(t)
	o.Send(testbed.Message{Topic: "t/a", Payload: "before", QoS: 1, Retain: true})
	p := d.start("sub -c -i screen -q 1 -t t/#")
	p.Await("before")
	g.Stop()
	d.run("sub -t t/# --timeout 1s").expect(1, "no answer over UDP")
	g.Restart()
	testbed.Observe(t, g.BrokerAddr()).Publish("t/a", "after")
	p.Await("after")
}

func TestABurstOfSignalsCountsAsOne(t *testing.T) {
	d, _, _ := withGateway(t)
	d.run("pub -q 1 -r -t t/a -m kept").expect(0)
	p := d.start("sub -t t/# --will-topic t/will")
	p.Await("kept")
	for range 5000 {
		if p.Cmd.Process.Signal(os.Interrupt) != nil {
			break // it has left
		}
	}
	if code := p.Wait(); code != 0 {
		t.Errorf("exit code %d, so it did not disconnect cleanly", code)
	}
}

// Under the same id the broker ends the old connection first, so its will cannot follow the new birth.
func TestSubWithABirthKeepsItsIDAcrossAKill(t *testing.T) {
	d, peer := withPeer(t)
	start := func() (*testbed.Process, string) {
		p := d.start("sub -t in --will-topic status --will-payload offline --will-retain --birth online")
		_, c := peer.Accept().Greet(packet.Connack{})
		return p, c.ClientID
	}
	killed, id := start()
	killed.Kill()
	if _, again := start(); again != id {
		t.Errorf("it came back as %q, not %q", again, id)
	}
	twin, other := start()
	if twin.Await("give -i"); other == id {
		t.Error("a second at the same time took the first's id")
	}
}

func TestSubPrintsWhatABrokerDeliversUnderAnotherTopic(t *testing.T) {
	for _, filter := range []string{"$exclusive/t", "$q/t", "rewritten"} {
		d, peer := withPeer(t)
		p := d.start("sub -v -q 1 -t " + filter)
		s, _ := peer.Accept().Greet(packet.Connack{})
		s.Grant(testbed.Expect[*packet.Subscribe](s))
		s.Send(&packet.Publish{Topic: "t", Payload: []byte("on"), QoS: 1, ID: 1})
		p.Await("t on")
		p.Kill()
	}
}
