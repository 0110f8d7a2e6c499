package main

import (
	"fmt"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"sync"
)

// A run is to a scenario what a [testing.T] is to a test, and serves the test
// bed as one.
type run struct {
	options
	*report

	scratch  string
	mu       sync.Mutex // for stages that borrow what this run made
	cleanups []func()
	failed   bool
}

// do calls f, then its cleanups, and reports whether all went well.
func (r *run) do(f func(*run)) bool {
	isolate(func() { f(r) })
	for len(r.cleanups) > 0 {
		last := len(r.cleanups) - 1
		cleanup := r.cleanups[last]
		r.cleanups = r.cleanups[:last]
		isolate(cleanup)
	}
	return !r.failed
}

// stage calls f with a run whose cleanups follow at once, so that what f
// started does not weigh on the next measurement.
func (r *run) stage(f func(*run)) { r.together(1, func(r *run, _ int) { f(r) }) }

// together is n stages side by side, of which only a lone one may write to the report.
func (r *run) together(n int, f func(r *run, i int)) {
	var wg sync.WaitGroup
	ok := make([]bool, n)
	for i := range n {
		inner := &run{options: r.options, report: r.report, scratch: r.scratch}
		wg.Go(func() { ok[i] = inner.do(func(r *run) { f(r, i) }) })
	}
	wg.Wait()
	if slices.Contains(ok, false) {
		r.failed = true
		runtime.Goexit()
	}
}

// isolate calls f on a goroutine of its own, which Fatalf may end.
func isolate(f func()) {
	done := make(chan struct{})
	go func() {
		defer close(done)
		f()
	}()
	<-done
}

// samples returns how many samples to take: full, or few under -quick.
func (r *run) samples(full, few int) int {
	if r.quick {
		return few
	}
	return full
}

// command returns the path of one of our commands.
func (r *run) command(name string) string {
	path, err := filepath.Abs(filepath.Join(r.bin, name))
	r.check(err)
	if _, err := os.Stat(path); err != nil {
		r.Fatalf("%v: use make bench, or name the folder with -bin", err)
	}
	return path
}

func (r *run) check(err error) {
	if err != nil {
		r.Fatalf("%v", err)
	}
}

func (r *run) Helper()      {}
func (r *run) Failed() bool { return r.failed }

func (r *run) Cleanup(f func()) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.cleanups = append(r.cleanups, f)
}

func (r *run) Logf(format string, args ...any) {
	fmt.Fprintln(os.Stderr, "bench:", fmt.Sprintf(format, args...))
}

func (r *run) Fatalf(format string, args ...any) {
	r.Logf(format, args...)
	r.failed = true
	runtime.Goexit()
}

func (r *run) TempDir() string {
	dir, err := os.MkdirTemp(r.scratch, "")
	r.check(err)
	r.Cleanup(func() { os.RemoveAll(dir) })
	return dir
}
