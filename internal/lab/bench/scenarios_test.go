//go:build full && linux

package main

import (
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"example.com/dormouse/internal/lab/testbed"
	"example.com/dormouse/internal/lab/testlink"
)

func TestMain(m *testing.M) {
	workIfAsked()
	os.Exit(m.Run())
}

func TestLossIsMeasuredAcrossTheLinkAndACollapseIsCounted(t *testing.T) {
	const rtt = 40 * time.Millisecond
	var cells []lossCell
	r := &run{report: &report{w: io.Discard}, scratch: t.TempDir()}
	if !r.do(func(r *run) {
		cells = measureLoss(r, []lossCase{
			{pahoTLS, testlink.Shape{RTT: rtt}, 1},
			{pahoTLS, testlink.Shape{RTT: rtt, DropEvery: 1}, 1},
		}, 200*time.Millisecond)
	}) {
		t.Fatal("the scenario failed")
	}
	if clean := cells[0]; slices.Min(clean.latency) < rtt.Seconds()*1000/2 || clean.bytes < wakePayload {
		t.Errorf("messages went around the link: %+v", clean)
	}
	if dead := cells[1]; dead.undelivered != 20 || slices.Min(dead.latency) < lossGrace.Seconds()*1000 {
		t.Errorf("a dead link was flattered: %+v", dead)
	}
}

func TestTheSlowLinkScenariosRunInTheirQuickForms(t *testing.T) {
	bin := t.TempDir()
	if err := os.Mkdir(filepath.Join(bin, "peers"), 0o700); err != nil {
		t.Fatal(err)
	}
	for parent, names := range map[string][]string{
		"./cmd/":                {"dormouse", "dormouse-gateway"},
		"./internal/lab/bench/": {"peers/paho", "peers/pahocert"},
	} {
		for _, name := range names {
			if err := os.Symlink(testbed.Build(t, parent+name), filepath.Join(bin, name)); err != nil {
				t.Fatal(err)
			}
		}
	}
	chosen, err := choose([]string{"links", "bursts", "thin", "connected", "idle", "cluster"})
	if err != nil {
		t.Fatal(err)
	}
	var out strings.Builder
	if failed := measureSideBySide(chosen, options{bin: bin, quick: true}, t.TempDir(), &report{w: &out}); len(failed) > 0 {
		t.Errorf("could not measure %v:\n%s", failed, &out)
	}
}
