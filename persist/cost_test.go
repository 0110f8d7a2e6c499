package persist

import (
	"fmt"
	"net/netip"
	"runtime"
	"sync"
	"testing"

	"example.com/dormouse/internal/lab/fakedisk"
	"example.com/dormouse/internal/statefile"
)

// wake is what a node's process does to deliver one reading.
func wake(t testing.TB, s *Store, n int) {
	id := add(t, s, reading(n))
	s.MarkSent(id)
	s.SetSession(SessionState{ClientID: "hall"})
	s.SetBroker("quic://gateway.example:14567", Broker{Flight: uint64(n), Address: netip.MustParseAddrPort("192.0.2.1:14567")})
	check(t, s.Save())
	s.Done(id)
	check(t, s.Sync())
	check(t, s.Close())
}

func TestDayOfWakesStaysWithinItsBudget(t *testing.T) {
	d := fakedisk.New(1)
	wake(t, openDisk(t, d, Options{}), 0)
	d.Spent()
	var day fakedisk.Cost
	dearer := 0
	for n := range 24 * 60 {
		wake(t, openDisk(t, d, Options{}), n+1)
		c := d.Spent()
		day.Syncs += c.Syncs
		day.Writes += c.Writes
		if c.Syncs != 2 {
			dearer++
		}
	}
	t.Logf("%d syncs, %d writes, %d wakes of more than 2 syncs", day.Syncs, day.Writes, dearer)
	if dearer > 10 || day.Syncs > 2890 || day.Writes > 3*24*60+10 {
		t.Fatal("over budget")
	}
}

func TestNothingIsWrittenWhenNothingChanges(t *testing.T) {
	d := fakedisk.New(1)
	check(t, openDisk(t, d, Options{}).Close())
	equal(t, "cost of a new folder", d.Spent(), fakedisk.Cost{})
	wake(t, openDisk(t, d, Options{}), 1)

	d.Before = func(op string) error { return fmt.Errorf("needless %s", op) }
	s := openDisk(t, d, Options{})
	s.SetSession(s.Session())
	s.SetBroker("quic://gateway.example:14567", s.Broker("quic://gateway.example:14567"))
	s.SetBroker("quic://other", Broker{})
	s.MarkSent(s.Last())
	s.Done(s.Last())
	records(t, s)
	check(t, s.Save())
	check(t, s.Sync())
	check(t, s.Close())
}

func TestFlushIsOneSmallWrite(t *testing.T) {
	d := fakedisk.New(1)
	wake(t, openDisk(t, d, Options{}), 1)
	s := openDisk(t, d, Options{})
	add(t, s, readings(0, 100)...)
	d.Spent()
	for _, r := range records(t, s) {
		s.MarkSent(r.ID)
		s.Done(r.ID)
	}
	check(t, s.Save())
	if c := d.Spent(); c.Syncs != 0 || c.Writes != 1 || c.Written > statefile.Block {
		t.Fatalf("%+v", c)
	}
}

func TestOpenReadsOneSegmentWhateverTheBacklog(t *testing.T) {
	d := fakedisk.New(1)
	s := openDisk(t, d, Options{})
	add(t, s, readings(0, 20_000)...)
	if million := s.Summary().Bytes * 50; million > defaultMaxBytes {
		t.Fatalf("a million readings take %d bytes", million)
	}
	add(t, restart(t, s), reading(0))
	if c := d.Spent(); c.Read > maxSegment+1000 {
		t.Fatalf("read %d bytes", c.Read)
	}
}

// BenchmarkAppendToBacklog opens a folder, adds one message and closes it.
func BenchmarkAppendToBacklog(b *testing.B) {
	for _, backlog := range []int{1000, 1_000_000} {
		b.Run(fmt.Sprint(backlog), func(b *testing.B) {
			dir := b.TempDir()
			s := openDir(b, dir)
			for range backlog / 1000 {
				add(b, s, readings(0, 1000)...)
			}
			check(b, s.Close())
			runtime.GC()
			b.ReportAllocs()
			for b.Loop() {
				s, err := Open(b.Context(), dir, Options{})
				check(b, err)
				add(b, s, reading(0))
				check(b, s.Close())
			}
		})
	}
}

func BenchmarkAppend(b *testing.B) {
	for _, writers := range []int{1, 16} {
		b.Run(fmt.Sprint(writers), func(b *testing.B) {
			s, m := openDir(b, b.TempDir()), reading(0)
			b.ResetTimer()
			var wg sync.WaitGroup
			for w := range writers {
				wg.Go(func() {
					for n := w; n < b.N; n += writers {
						if _, err := s.Append(m); err != nil {
							b.Error(err)
							return
						}
					}
				})
			}
			wg.Wait()
		})
	}
}

// BenchmarkMemory takes a message through the whole of its life.
func BenchmarkMemory(b *testing.B) {
	s, m := Memory(Options{}), reading(0)
	b.ReportAllocs()
	for b.Loop() {
		id, _ := s.Append(m)
		if r, _, _ := s.Next(false, id-2); r.ID != id {
			b.Fatalf("got %d, want %d", r.ID, id)
		}
		s.MarkSent(id)
		s.Done(id)
		_ = s.Save()
	}
}
