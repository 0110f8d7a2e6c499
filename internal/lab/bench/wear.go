package main

import (
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"example.com/dormouse/internal/lab/testlink"
)

// wear measures what a wake writes to a card, on an ext4 file system of its own.
func wear(r *run) {
	dir := r.TempDir()
	image, card := filepath.Join(dir, "image"), filepath.Join(dir, "card")
	r.check(os.Mkdir(card, 0o700))
	r.mustRun(exec.Command("mke2fs", "-q", "-t", "ext4", "-b", "4096", "-E", "lazy_itable_init=0,lazy_journal_init=0", image, "256M"),
		exec.Command("mount", "-o", "loop,noatime", image, card))
	r.Cleanup(func() { r.mustRun(exec.Command("umount", card)) })
	device, err := exec.Command("findmnt", "-n", "-o", "SOURCE", card).Output()
	r.check(err)
	written := func() float64 {
		stat, err := os.ReadFile("/sys/block/" + filepath.Base(strings.TrimSpace(string(device))) + "/stat")
		r.check(err)
		sectors, err := strconv.ParseFloat(strings.Fields(string(stat))[6], 64)
		r.check(err)
		return sectors * 512 / 1000
	}
	flush := func() { r.mustRun(exec.Command("sync", "-f", card)) }

	g, n := newSetup(r, testlink.Shape{RTT: costRTT}), r.samples(200, 5)
	w := g.startObserver(topic)
	var rows [][]string
	var targets []target
	for i, p := range []program{dormousePub, dormouseTLS} {
		command := slices.Concat(p.command(g, clientID), []string{"--state", filepath.Join(card, strconv.Itoa(i))})
		mean := func(n int, between func()) float64 {
			before := written()
			for range n {
				payload := w.payload()
				g.runDevice(command, "-m", payload)
				w.confirm(payload)
				between()
			}
			flush()
			return (written() - before) / float64(n)
		}
		mean(3, func() {})
		together, apart := mean(n, func() {}), mean(n, flush)
		rows = append(rows, []string{p.name, number(together), number(apart)})
		targets = append(targets, atMost(p.name+": kB a wake", together, []float64{14, 20}[i]))
	}
	r.paragraph("The mean of %d warm wakes with one reading, as counted by the loop device under ext4. Wakes that are far apart each also "+
		"pay for the file system's own commit of their files' times.", n)
	r.table([]string{"Client", "kB a wake, in a row", "kB a wake, far apart"}, rows)
	r.targets(targets...)
}
