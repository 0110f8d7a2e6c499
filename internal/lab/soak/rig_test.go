//go:build full

package soak

import (
	"bufio"
	"fmt"
	"os"
	"os/exec"
	"strings"
	"testing"
	"time"

	"example.com/dormouse/internal/lab/testbed"
)

// A rig is the path of a message: state folder, relay, gateway, Mosquitto, observer.
type rig struct {
	t        *testing.T
	state    string
	relay    *testbed.Relay
	gateway  *testbed.Process
	broker   *testbed.Mosquitto
	observer *testbed.Observer
	ledger   *Ledger

	gatewayFlags []string
	lives        int
}

func newRig(t *testing.T) *rig {
	r := &rig{t: t, state: t.TempDir(), ledger: NewLedger()}
	// With a limit on its queue, Mosquitto would drop what a slow observer is owed.
	r.broker = testbed.StartMosquitto(quiet{t}, testbed.MosquittoConfig{Extra: []string{"max_queued_messages 0", "log_type all"}})
	t.Cleanup(r.keepEvidence)
	r.observer = testbed.Observe(t, r.broker.Addr, "soak/#")
	addr, cert := testbed.FreeAddr(t), r.broker.PKI.Server("127.0.0.1")
	r.gatewayFlags = []string{
		"--state", t.TempDir(), "--listen", addr, "--upstream", r.broker.URL(), "--cert", cert.CertFile, "--key", cert.KeyFile,
	}
	r.startGateway()
	r.relay = testbed.NewRelay(t, addr)
	r.relay.SetDelay(delay)
	return r
}

// keepEvidence saves the broker's whole log after a failure, which the same seed
// may not bring back.
func (r *rig) keepEvidence() {
	if !r.t.Failed() {
		return
	}
	f, err := os.CreateTemp("", "dormouse-soak-*.log")
	if err != nil {
		r.t.Fatal(err)
	}
	defer f.Close()
	for _, line := range r.broker.Lines() {
		fmt.Fprintln(f, line.Time.Format("05.0000"), line.Text)
	}
	r.t.Logf("Mosquitto's log is in %s", f.Name())
}

// quiet keeps a failure from printing the output of every process in the run.
type quiet struct{ *testing.T }

func (quiet) Failed() bool { return false }

func (r *rig) startGateway() {
	r.gateway = testbed.Start(quiet{r.t}, exec.Command(testbed.Build(r.t, "./cmd/dormouse-gateway"), r.gatewayFlags...))
	r.gateway.Await("dormouse pub")
}

// drain has a last life deliver the outbox, and enters all that arrived.
func (r *rig) drain() {
	l := r.startLife("-drain", "-311")
	if code := l.end(); code != 0 {
		l.fail("could not drain the outbox")
	}
	end := testbed.Message{Topic: "soak/end", QoS: 2} // at QoS 2 it overtakes nothing
	r.observer.Send(end)
	for m := r.observer.Next(); m != end; m = r.observer.Next() {
		r.ledger.Arrive(m.Topic, m.Payload, m.QoS)
	}
}

// resumedExchanges reads from Mosquitto's log how often a connection took up a
// QoS 2 exchange that an earlier one had begun, at each of its two steps.
func (r *rig) resumedExchanges() (publishes, releases int) {
	begun := make(map[int]bool) // packet ids, on the latest connection
	for _, line := range r.broker.Lines() {
		_, text, _ := strings.Cut(line.Text, ": ")
		var dup, id int
		if strings.HasPrefix(text, "Sending CONNACK to node") {
			clear(begun)
		} else if _, err := fmt.Sscanf(text, "Received PUBLISH from node (d%d, q2, r0, m%d", &dup, &id); err == nil {
			begun[id] = true
			publishes += dup
		} else if _, err := fmt.Sscanf(text, "Received PUBREL from node (Mid: %d", &id); err == nil && !begun[id] {
			releases++
		}
	}
	return publishes, releases
}

// A life is one publisher process. Its methods enter what it prints as they read it.
type life struct {
	*rig
	process *testbed.Process
	lines   chan string // closed when the process has ended
	phase   Phase
}

func (r *rig) startLife(flags ...string) *life {
	r.lives++
	cmd := exec.Command(testbed.Build(r.t, "./internal/lab/soak/publisher"), append(flags,
		"-state", r.state, "-broker", "quic://"+r.relay.Addr(), "-cafile", r.broker.PKI.CAFile,
		"-seed", fmt.Sprint(*seed), "-life", fmt.Sprint(r.lives))...)
	out, in, err := os.Pipe()
	if err != nil {
		r.t.Fatal(err)
	}
	defer in.Close()
	cmd.Stdout = in
	l := &life{rig: r, process: testbed.Start(quiet{r.t}, cmd), lines: make(chan string, 1024)}
	go func() {
		defer close(l.lines)
		defer out.Close()
		for s := bufio.NewScanner(out); s.Scan(); {
			l.lines <- s.Text()
		}
	}()
	return l
}

// await returns when the publisher next begins a phase.
func (l *life) await(phase Phase) {
	for timeout := time.After(testbed.Patience); ; {
		select {
		case line, ok := <-l.lines:
			if !ok {
				l.process.Wait()
				l.fail("ended by itself")
			}
			if l.enter(line); line == PhaseLine+string(phase) {
				return
			}
		case <-timeout:
			l.fail("is stuck")
		}
	}
}

// skip catches up with the publisher, so that await sees only what follows.
func (l *life) skip() {
	for range len(l.lines) {
		l.enter(<-l.lines)
	}
}

// kill returns the phase in which the publisher really died.
func (l *life) kill() Phase {
	l.process.Kill()
	if code := l.end(); code != -1 {
		l.fail("ended by itself")
	}
	return l.phase
}

// end waits for the process and its last lines, and returns its exit code.
func (l *life) end() int {
	code := l.process.Wait()
	for line := range l.lines {
		l.enter(line)
	}
	return code
}

func (l *life) enter(line string) {
	if phase, ok := strings.CutPrefix(line, PhaseLine); ok {
		l.phase = Phase(phase)
		return
	}
	m, err := Parse(strings.TrimPrefix(line, AcceptedLine))
	if err != nil {
		l.fail(err.Error())
	}
	l.ledger.Accept(m)
}

func (l *life) fail(what string) {
	for _, p := range []*testbed.Process{l.gateway, l.process} {
		lines := p.Lines()
		for _, line := range lines[max(0, len(lines)-shownFaults):] {
			l.t.Log(line.Text)
		}
	}
	l.t.Fatalf("life %d, in phase %q: %s\n%v", l.lives, l.phase, what, l.process.Cmd)
}
