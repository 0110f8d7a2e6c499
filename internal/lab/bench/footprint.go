package main

import (
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"time"

	"example.com/dormouse/internal/lab/testbed"
)

// clockTick is the unit of processor time in /proc, on every Linux that Go supports.
const clockTick = 10 * time.Millisecond

// A footprint is what a process holds and has used, as the kernel tells it.
type footprint struct {
	sockets  int
	resident float64 // bytes; the kernel's socket buffers are not among them
	cpu      time.Duration
}

func (r *run) footprint(p *testbed.Process) (f footprint) {
	dir := fmt.Sprint("/proc/", p.Cmd.Process.Pid)
	stat, err := os.ReadFile(dir + "/stat")
	r.check(err)
	// proc_pid_stat(5) numbers the fields from 1, and the second may have spaces.
	fields := strings.Fields(string(stat[strings.LastIndexByte(string(stat), ')')+1:]))
	field := func(n int) int64 {
		value, err := strconv.ParseInt(fields[n-3], 10, 64)
		r.check(err)
		return value
	}
	const userTime, systemTime, residentPages = 14, 15, 24
	f.cpu = time.Duration(field(userTime)+field(systemTime)) * clockTick
	f.resident = float64(field(residentPages)) * float64(os.Getpagesize())

	files, err := os.ReadDir(dir + "/fd")
	r.check(err)
	for _, file := range files {
		// One that has just been closed has no link.
		if to, _ := os.Readlink(dir + "/fd/" + file.Name()); strings.HasPrefix(to, "socket:") {
			f.sockets++
		}
	}
	return f
}

// gauge returns a command line to run a program under, and a function that gives
// its peak memory in MB once it has ended. Our own wait cannot: Linux starts a
// child's peak at its parent's, and this process is the larger.
func (r *run) gauge() (under []string, peak func() float64) {
	file := filepath.Join(r.TempDir(), "peak")
	return []string{"time", "-q", "-f", "%M", "-o", file}, func() float64 {
		text, err := os.ReadFile(file)
		r.check(err)
		kibibytes, err := strconv.ParseFloat(strings.TrimSpace(string(text)), 64)
		r.check(err)
		return kibibytes * 1024 / megabyte
	}
}
