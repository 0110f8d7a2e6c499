package main

import (
	_ "embed"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"

	"example.com/dormouse/internal/lab/testbed"
	"example.com/dormouse/internal/lab/testlink"
)

//go:embed testdata/count.c
var counterSource string

const systemRoots = "/etc/ssl/certs/ca-certificates.crt"

// instructions counts what a warm wake executes on ARMv6, which stands for a Pi Zero's processor time.
func instructions(r *run) {
	dir := r.TempDir()
	counter := filepath.Join(dir, "count.so")
	compile := exec.Command("gcc", "-O2", "-shared", "-fPIC", "-o", counter, "-x", "c", "-")
	compile.Stdin = strings.NewReader(counterSource)
	build := exec.Command("go", "build", "-trimpath", "-o", dir, "example.com/dormouse/internal/lab/bench/peers/sdk", "example.com/dormouse/internal/lab/bench/peers/paho")
	build.Env = append(os.Environ(), "GOARCH=arm", "GOARM=6", "CGO_ENABLED=0")
	r.mustRun(compile, build)

	g := newSetup(r, testlink.Shape{RTT: costRTT})
	w, n, age := g.startObserver(topic), r.samples(7, 1), r.samples(2000, 20)
	wake := func(command ...string) *testbed.Process {
		payload := w.payload()
		defer w.confirm(payload)
		return g.runDevice(command, "-m", payload)
	}
	count := func(env, program string, flags []string) (millions series) {
		for range n {
			var executed float64
			line := wake(slices.Concat([]string{"env", "GOMAXPROCS=1", env, "qemu-arm", "-plugin", counter, filepath.Join(dir, program)}, flags)...).Await("instructions ")
			_, err := fmt.Sscanf(line.Text, "instructions %f", &executed)
			r.check(err)
			millions = append(millions, executed/1e6)
		}
		return millions
	}
	roots, err := os.ReadFile(systemRoots)
	r.check(err)
	ca, err := os.ReadFile(g.pki.CAFile)
	r.check(err)
	bundle := "SSL_CERT_FILE=" + filepath.Join(dir, "roots.pem")
	r.check(os.WriteFile(filepath.Join(dir, "roots.pem"), slices.Concat(roots, ca), 0o600))

	paho := count(bundle, "paho", g.flags(g.broker.TLSURL(), clientID))
	rows, targets := [][]string{{"Paho, TLS", "A CA file", "", paho.String()}}, []target{}
	for _, trust := range []string{"A CA file", "The system's roots"} {
		flags := g.flags(g.gatewayURL(), clientID)
		if trust != "A CA file" {
			flags = append(flags, "--cafile=")
		}
		native := slices.Concat([]string{"env", bundle, g.peer("sdk")}, flags)
		for _, wakes := range []int{2, age} {
			g.link.SetShape(testlink.Shape{})
			for range wakes {
				wake(native...)
			}
			g.link.SetShape(testlink.Shape{RTT: costRTT})
			ours := count(bundle, "sdk", flags)
			rows = append(rows, []string{"Dormouse SDK", trust, fmt.Sprint(wakes), ours.String()})
			targets = append(targets, atMost(fmt.Sprintf("%s, after %d wakes: instructions over Paho's", trust, wakes), ours.median()/paho.median(), 0.5))
		}
	}
	r.paragraph("A new ARMv6 process with one processor delivers a reading under `qemu-arm`, %d times. A plugin counts its own instructions, and not the kernel's.", n)
	r.table([]string{"Client", "Trusts", "Earlier wakes", "Million instructions"}, rows)
	r.targets(targets...)
}

func (r *run) mustRun(commands ...*exec.Cmd) {
	for _, cmd := range commands {
		if out, err := cmd.CombinedOutput(); err != nil {
			r.Fatalf("%v: %v: %s", cmd, err, out)
		}
	}
}
