package main

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"example.com/dormouse/internal/lab/testbed"
	"example.com/dormouse/internal/packet"
	"example.com/dormouse/persist"
)

type status struct {
	Folder, Stall                     string
	Queued, Dropped, Expired, Damaged int
	Tickets                           []struct{ Server string }
	Subscriptions                     []struct{ Filter string }
	Rejected, Unhandled               []struct {
		ID            json.Number
		Topic, Reason string
	}
}

// local is the device without its flags for connecting, other than the broker.
func (d *device) local() *device { return &device{t: d.t, home: d.home, flags: d.flags[:2]} }

func (d *device) status() (s status) {
	d.t.Helper()
	if err := json.Unmarshal([]byte(d.local().run("status --json").expect(0).stdout), &s); err != nil {
		d.t.Fatal(err)
	}
	return s
}

func TestFlushDeliversTheBacklogOnceTheBrokerIsBack(t *testing.T) {
	d, g, _ := withGateway(t)
	g.Stop()
	d.run("flush").expect(1, "no state folder")
	d.local().run("status").expect(1, "no state folder")
	d.pipe("1\n2\n", "pub -q 1 -t t/a -l --timeout 0").expect(75)
	if r := d.run("flush --timeout 500ms").expect(75, "2 messages stored"); strings.Contains(r.stderr, "\r") {
		t.Errorf("progress went to a pipe: %q", r.stderr)
	}
	if text := d.local().run("status").expect(0).stdout; !strings.Contains(text, "2 messages") {
		t.Errorf("status printed %s", text)
	}

	g.Restart()
	o := testbed.Observe(t, g.BrokerAddr(), "t/#")
	d.run("flush").printed("")
	o.Expect("t/a", "1")
	o.Expect("t/a", "2")
	if s := d.status(); s.Queued != 0 || len(s.Tickets) != 1 {
		t.Errorf("got %+v", s)
	}
	g.Stop()
	d.run("flush").printed("")
}

func TestFlushKeepsTheSession(t *testing.T) {
	peer := testbed.NewPeer(t, testbed.PeerConfig{})
	d := newDevice(t, "--broker", peer.URL(), "--cafile", peer.PKI.CAFile)
	d.run("pub -q 1 -t a -n --timeout 0").expect(75)
	d.start("flush")
	if _, c := peer.Accept().Greet(packet.Connack{}); c.CleanStart || c.Properties.SessionExpiry.Value != 1<<32-1 {
		t.Errorf("got %+v", c)
	}
}

func TestStatusWorksBesideTheHolderWhomOthersName(t *testing.T) {
	d, g, _ := withGateway(t)
	d.run("sub --state s -c -q 1 -t t/cmd -E").expect(0)
	holder := d.start("sub --state s -c -q 1 -t t/cmd")
	testbed.Observe(t, g.BrokerAddr()).Publish("t/cmd", "hello")
	holder.Await("hello")
	if text := d.local().run("status --state s").expect(0).stdout; !strings.Contains(text, `"t/cmd" at QoS 1`) {
		t.Errorf("status printed %s", text)
	}
	d.run("flush --state s --timeout 100ms").expect(0)
	d.run("pub --state s -q 1 -t t/a -n --timeout 0").expect(75, fmt.Sprintf(`process %d ("dormouse`, holder.Cmd.Process.Pid))
}

func TestLossesAreReportedAndCounted(t *testing.T) {
	d, _, o := withGateway(t)
	d.run("pub -q 1 -t t/a -m stale --expiry 1ns --timeout 0").expect(75)
	d.pipe("first\nspoilt\nlast\n", "pub -q 1 -t t/a -l --timeout 0").expect(75)
	segments, _ := filepath.Glob(filepath.Join(d.status().Folder, "normal-*"))
	data, err := os.ReadFile(segments[0])
	if err == nil {
		err = os.WriteFile(segments[0], bytes.Replace(data, []byte("spoilt"), []byte("SPOILT"), 1), 0o600)
	}
	if err != nil {
		t.Fatal(err)
	}
	d.run("flush").expect(1, "lost 2 messages", "1 expired", "1 damaged")
	o.Expect("t/a", "first")
	o.Expect("t/a", "last")

	// This input never ends, so the report cannot be waiting for that.
	cmd := d.command("pub -q 1 -t t/a -l --timeout 0 --outbox-size 4K --drop-oldest")
	in, err := cmd.StdinPipe()
	if err != nil {
		t.Fatal(err)
	}
	p := testbed.Start(t, cmd)
	fmt.Fprint(in, strings.Repeat("reading\n", 200))
	p.Await("dropped to make room")
	code := p.Stop()
	if s := d.status(); code != 1 || s.Expired != 1 || s.Damaged != 1 || s.Dropped+s.Queued != 200 {
		t.Errorf("exit code %d, and %+v", code, s)
	}
}

func TestRejectedMessagesAreSeenRetriedAndDiscarded(t *testing.T) {
	peer := testbed.NewPeer(t, testbed.PeerConfig{})
	d := newDevice(t, "--broker", peer.URL(), "--cafile", peer.PKI.CAFile, "--early-data", "never")
	flush := func(reason packet.Reason, code int, payloads ...string) {
		t.Helper()
		p := d.start("flush")
		s, _ := peer.Accept().Greet(packet.Connack{})
		for _, want := range payloads {
			m := testbed.Expect[*packet.Publish](s)
			if string(m.Payload) != want {
				t.Fatalf("got %q, want %q", m.Payload, want)
			}
			s.Send(&packet.Ack{Kind: packet.TypePuback, ID: m.ID, Reason: reason})
		}
		testbed.Expect[*packet.Disconnect](s)
		s.Close()
		if got := p.Wait(); got != code {
			t.Fatalf("exit code %d, want %d: %v", got, code, p.Lines())
		}
	}
	d.pipe("1\n2\n3\n", "pub -q 1 -t a -l --timeout 0").expect(75)
	flush(packet.NotAuthorized, 1, "1", "2", "3")

	aside, local := d.status().Rejected, d.local()
	if len(aside) != 3 || aside[1].Topic != "a" || !strings.Contains(aside[1].Reason, "0x87") {
		t.Fatalf("got %+v", aside)
	}
	id := aside[1].ID.String()
	if list := local.run("rejected").expect(0).stdout; !strings.Contains(list, "\n"+id+" ") {
		t.Errorf("listed %s", list)
	}
	local.run("rejected show", id).printed("2")
	for _, words := range []string{"retry", "retry 1 --all", "retry x", "show --all", "delete 1"} {
		local.run("rejected " + words).expect(2)
	}
	local.run("rejected discard", id, "0").expect(1, "message 0: no such")
	local.run("rejected discard", id, id).expect(0, "1 message discarded")
	local.run("rejected retry --all").expect(0, "2 messages queued")
	flush(0, 0, "1", "3")
	local.run("rejected").printed("")
}

func TestDiskWithoutRoomIsNamedAndNothingIsHalfStored(t *testing.T) {
	d, _, o := withGateway(t)
	d.run("pub -q 1 -t t/a -m before --timeout 0").expect(75)
	cmd := d.command("pub -q 1 -t t/a --timeout 0 -m", strings.Repeat("x", 20_000))
	cmd.Path, cmd.Args = "/bin/sh", append([]string{"sh", "-c", `ulimit -f 8 && exec "$@"`, "sh"}, cmd.Args...)
	if out, _ := cmd.CombinedOutput(); cmd.ProcessState.ExitCode() != 1 || !strings.Contains(string(out), d.status().Folder) {
		t.Fatalf("%v: %s", cmd.ProcessState, out)
	}
	d.run("pub -q 1 -t t/a -m after").printed("")
	o.Expect("t/a", "before")
	o.Expect("t/a", "after")
}

func TestReceivedMessagesThatWereSetAsideAreShownButNeverPublished(t *testing.T) {
	d := newDevice(t, "--state", "s")
	store, err := persist.Open(testbed.Context(t), filepath.Join(d.home, "s"), persist.Options{})
	noError(t, err)
	n, err := store.SetAside(persist.Message{Topic: "relay", Payload: []byte("ON"), QoS: 1}, "the relay is stuck")
	noError(t, errors.Join(err, store.Close()))
	id := fmt.Sprint(n)

	for _, words := range []string{"status", "rejected"} {
		if text := d.run(words).expect(0).stdout; !strings.Contains(text, `"relay" (2 bytes), received: the relay is stuck`) {
			t.Errorf("%s printed %s", words, text)
		}
	}
	d.run("doctor --timeout 1s --broker mqtt://"+testbed.FreeAddr(t)).finds(1, "warning backlog .*1 received")
	d.run("rejected show", id).printed("ON")
	d.run("rejected retry", id).expect(1, "cannot be retried")
	d.run("rejected retry --all").expect(0, "0 messages queued")
	if s := d.status(); s.Queued != 0 || len(s.Rejected) != 0 || len(s.Unhandled) != 1 || s.Unhandled[0].Topic != "relay" {
		t.Errorf("got %+v", s)
	}
	d.run("rejected discard --all").expect(0, "1 message discarded")
	d.run("rejected").printed("")
}
