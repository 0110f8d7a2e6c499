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
		"again := store.Requeue()", "again := 0",
	},
	{
		"a failed handler is not tried again", "internal/protocol/inbox.go",
		"b.retryAt = now.Add(b.pause)", "_ = now",
	},
	{
		"a reused packet id is taken for a repeat", "internal/protocol/inbound.go",
		"case p.QoS == 2 && repeat && m.wasHandled(a):", "case p.QoS == 2 && slices.Contains(m.saved.Received, a.id):",
	},
	{
		"PUBACK for QoS 2 jams the outbox", "internal/protocol/outbound.go",
		"case a.Kind == packet.TypePubrec && o.QoS != 2:", "case !o.released && (a.Kind == packet.TypePubrec) != (o.QoS == 2):",
	},
	{
		"packets precede CONNACK whatever the broker", "internal/protocol/broker.go",
		"return (known || c.Gateway) && !wary &&", "return true || known && !wary &&",
	},
	{
		"an oversized message is never acknowledged", "internal/protocol/inbound.go",
		"m.counts.Missed++\n\t\tm.acknowledge(a)", "m.counts.Missed++",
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
	text, err := json.Marshal(map[string]any{"Replace": map[string]string{file: changed}})
	if err := errors.Join(err, os.WriteFile(changed, []byte(source), 0o600), os.WriteFile(overlay, text, 0o600)); err != nil {
		t.Fatal(err)
	}
	return overlay
}
