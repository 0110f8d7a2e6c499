package session

import (
	"encoding/json"
	"errors"
	"flag"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
)

var simMutate = flag.Bool("sim.mutate", false, "take out fixes one at a time, and require the simulation to fail")

// Each mutation brings back a fault by replacing text that occurs once in a file.
var simMutations = []struct{ fault, file, old, new string }{
	{
		"a broker that refuses everything has it all set aside", "internal/protocol/refusal.go",
		"if m.expected(&o.Record) == 0 {", "if false {",
	},
	{
		"QoS 2 overruns a window that 3.1.1 cannot state", "internal/protocol/outbound.go",
		"window = max(c.exactly, 1)", "window = max(c.exactly, window)",
	},
	{
		"a changed id abandons unfinished exchanges", "identity.go",
		`requeue(store, "the session is under the old id", tell)`, "",
	},
	{
		"a failed handler is not tried again", "internal/protocol/inbox/dispatch.go",
		"if reached(b.retryAt) {", "if false {",
	},
	{
		"a reused packet id is taken for a repeat", "internal/protocol/inbound.go",
		"case p.QoS == 2 && repeat && m.wasHandled(a):", "case p.QoS == 2 && slices.Contains(m.saved.Received, a.PacketID):",
	},
	{
		"PUBACK for QoS 2 jams the outbox", "internal/protocol/outbound.go",
		"case a.Kind == packet.TypePubrec && o.QoS != 2:", "case !o.released && (a.Kind == packet.TypePubrec) != (o.QoS == 2):",
	},
	{
		"packets precede CONNACK whatever the broker", "internal/route/ways.go",
		"return (b.Knows(v) || gateway) && !wary &&", "return true || !wary &&",
	},
	{
		"an oversized message is never acknowledged", "internal/protocol/inbound.go",
		"m.Report(a, fate.Missed, errUnusable)", "",
	},
	{
		"a message that was dropped is reported delivered", "core.go",
		"if c.store.Finish(id) {", "if c.store.Finish(id) || true {",
	},
	{
		"a Wake during a Sleep is dropped", "internal/lifecycle/stop.go",
		"if s.again {", "if false {",
	},
	{
		"a delivery during a Sleep is given up", "internal/lifecycle/calls.go",
		"c.late = !c.FromHandler", "c.late = k != delivering",
	},
	{
		"Sleep ignores the caller's patience", "internal/lifecycle/stop.go",
		"if !limited {", "if true {",
	},
	{
		"Sleep outlasts its deadline", "internal/lifecycle/stop.go",
		"if !deadline.IsZero() {", "if false {",
	},
	{
		"a request does not notice Sleep", "internal/lifecycle/stop.go",
		"return c.kind&forBroker != 0 && !late,", "return c.kind&forBroker&^asking != 0 && !late,",
	},
	{
		"a repeat starts a handler that is running or done", "internal/protocol/inbound.go",
		"case p.QoS > 0 && m.recall(a, repeat):", "",
	},
	{
		"a handler runs again because its sibling failed", "internal/protocol/inbox/dispatch.go",
		"t.Served = append(t.Served, taker.Filter)", "_ = taker",
	},
	{
		"a command overtakes one that failed", "internal/protocol/inbox/dispatch.go",
		"b.holds[m.Topic], now", "now",
	},
	{
		"a command that keeps failing is acknowledged unkept", "internal/protocol/inbox/dispatch.go",
		"b.postpone(m, now, err)", "b.finish(m, fate.Missed, err)",
	},
	{
		"an expired command is handled", "internal/protocol/inbox/dispatch.go",
		"case reached(m.expires):", "case false:",
	},
	{
		"a topic without its filter's prefix matches nothing", "internal/protocol/subscriptions.go",
		"for levels := range 3 {", "for levels := range 1 {",
	},
	{
		"the answer to a ping is taken for all sent", "internal/protocol/collect.go",
		"d = c.broker.Linger(c.collected, c.Gateway)", "d = 0",
	},
	{
		"what was handled after its connection runs again", "internal/protocol/inbound.go",
		"} else if a.QoS == 1 {", "} else if false {",
	},
}

// TestSimulationFindsFaults compiles the package once for each mutation, which is
// slow. Without -sim.mutate it checks only that they still apply.
func TestSimulationFindsFaults(t *testing.T) {
	for _, m := range simMutations {
		t.Run(m.fault, func(t *testing.T) {
			source, err := os.ReadFile(m.file)
			if n := strings.Count(string(source), m.old); err != nil || n != 1 {
				t.Fatalf("%s has %q %d times, want once (%v)", m.file, m.old, n, err)
			}
			if !*simMutate {
				return
			}
			overlay := writeOverlay(t, m.file, strings.Replace(string(source), m.old, m.new, 1))
			out, _ := exec.CommandContext(t.Context(), "go", "test", "-overlay", overlay, "-vet=off", "-count=1", "-timeout=120s",
				"-run=^TestSimulation$", ".", "-sim.seeds=5000").CombinedOutput()
			found := regexp.MustCompile(`seed \d+ breaks .*`).Find(out)
			if found == nil {
				t.Fatalf("the simulation did not find it:\n%s", out)
			}
			t.Logf("%.160s", found)
		})
	}
}

// writeOverlay returns a file for go's -overlay flag that gives file a new source.
func writeOverlay(t *testing.T, file, source string) string {
	t.Helper()
	dir := t.TempDir()
	changed, overlay := filepath.Join(dir, "changed.go"), filepath.Join(dir, "overlay.json")
	text, err := json.Marshal(map[string]map[string]string{"Replace": {file: changed}})
	if err := errors.Join(err, os.WriteFile(changed, []byte(source), 0o600), os.WriteFile(overlay, text, 0o600)); err != nil {
		t.Fatal(err)
	}
	return overlay
}
