package main

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"time"

	"example.com/dormouse/internal/lab/readings"
	"example.com/dormouse/internal/lab/testbed"
	"example.com/dormouse/internal/lab/testlink"
)

// A shipment is a file on its way between dormouse send and dormouse receive.
type shipment struct {
	*setup
	data          []byte
	dir           string
	send, receive []string
}

func (g *setup) newShipment(size int) *shipment {
	s, path := &shipment{setup: g, data: readings.Random(1, size), dir: g.TempDir()}, filepath.Join(g.TempDir(), "file")
	g.check(os.WriteFile(path, s.data, 0o600))
	command := func(verb, operand string) []string {
		return []string{g.command("dormouse"), verb, operand, "-t", "bench/files", "--broker", g.gatewayURL(), "--cafile", g.pki.CAFile, "--state", g.TempDir()}
	}
	s.send, s.receive = command("send", path), command("receive", s.dir)
	return s
}

func (s *shipment) arrived() bool {
	got, err := os.ReadFile(filepath.Join(s.dir, "file"))
	if err == nil && !bytes.Equal(got, s.data) {
		s.Fatalf("the file differs")
	}
	return err == nil
}

func (s *shipment) await(p *testbed.Process) {
	if !p.EndsWithin(10*time.Minute) || p.Wait() != 0 || !s.arrived() {
		s.Fatalf("%q has not passed the file", p.Cmd.Args)
	}
}

// files measures transfers: their bytes under kills, what they do to readings, and their memory.
func files(r *run) {
	rows, targets := make([][]string, 4), make([][]target, 4)
	r.together(3, func(r *run, i int) {
		if i < 2 {
			name := []string{"2 MB up", "2 MB down"}[i]
			ratio, wakes := newSetup(r, testlink.LTEM).newShipment(r.samples(2e6, 1e5)).inWakes(i == 0)
			rows[i] = []string{name + " on LTE-M", fmt.Sprintf("%.2f times its size in IP bytes, over %d wakes", ratio, wakes)}
			targets[i] = []target{atMost(name+", IP bytes over its size", ratio, 1.3)}
			return
		}
		late, took := newSetup(r, testlink.Thin).newShipment(r.samples(200_000, 10_000)).amongReadings()
		rows[i] = []string{"200 kB up on the thin link", fmt.Sprintf("%.0f s; a reading takes %v s", took.Seconds(), late)}
		targets[i] = []target{atMost("The latest reading, s", late.worst(), 10)}
	})
	r.stage(func(r *run) {
		g := newSetup(r, testlink.Shape{})
		small, _ := g.newShipment(2e6).peaks()
		large, took := g.newShipment(r.samples(2e8, 1e7)).peaks()
		rows[3] = []string{"200 MB on loopback", fmt.Sprintf("%.0f s; the sender peaks at %.1f MB and the receiver at %.1f, against %.1f and %.1f for 2 MB", took.Seconds(), large[0], large[1], small[0], small[1])}
		targets[3] = []target{atMost("More memory at either end, MB", max(large[0]-small[0], large[1]-small[1]), 8)}
	})
	r.paragraph("The files are random, and go through the gateway and Mosquitto. On LTE-M the device runs for 10 s at a time, and is killed at a random moment of its first ten runs. On the thin link it also stores a reading every 20 s.")
	r.table([]string{"Transfer", "Result"}, rows)
	r.targets(slices.Concat(targets...)...)
}

func (s *shipment) inWakes(up bool) (ratio float64, wakes int) {
	device, server := s.send, s.receive
	if !up {
		device, server = server, device
		s.runDevice(device, "--timeout", "2s") // which subscribes
	}
	s.start(s.link.Server, slices.Concat(server, []string{"--timeout", "1h"})...)
	time.Sleep(time.Second)
	for ; !s.arrived(); wakes++ {
		p := s.start(s.link.Device, slices.Concat(device, []string{"--timeout", "10s"})...)
		if wakes < 10 && !p.EndsWithin(rand.N(10*time.Second)) {
			p.Kill()
		} else if p.Wait(); wakes > 40 {
			s.Fatalf("no end after %d wakes", wakes)
		}
	}
	return float64(s.link.Take().Bytes()) / float64(len(s.data)), wakes
}

func (s *shipment) amongReadings() (late series, took time.Duration) {
	w := s.startObserver(topic)
	s.start(s.link.Server, s.receive...)
	time.Sleep(time.Second)
	began, p := time.Now(), s.start(s.link.Device, s.send...)
	for !p.EndsWithin(20*time.Second) && time.Since(began) < 10*time.Minute {
		payload, stored := w.payload(), time.Now()
		s.start(s.link.Device, slices.Concat([]string{s.send[0], "pub", "-t", topic, "-q", "1", "--timeout", "0", "-m", payload}, s.send[5:])...)
		w.confirm(payload)
		late = append(late, time.Since(stored).Seconds())
	}
	s.await(p)
	return late, time.Since(began)
}

func (s *shipment) peaks() (megabytes [2]float64, took time.Duration) {
	underSender, sender := s.gauge()
	underReceiver, receiver := s.gauge()
	taking := s.start(s.link.Server, slices.Concat(underReceiver, s.receive, []string{"-C", "1"})...)
	time.Sleep(time.Second)
	began := time.Now()
	s.await(s.start(s.link.Server, slices.Concat(underSender, s.send)...))
	s.await(taking)
	return [2]float64{sender(), receiver()}, time.Since(began)
}
