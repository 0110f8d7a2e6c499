package persist

import (
	"bytes"
	"errors"
	"math/rand/v2"
	"strconv"
	"syscall"
	"testing"
	"time"

	"example.com/dormouse/internal/lab/fakedisk"
)

func TestDepositsJoinAHeldFolderInOrder(t *testing.T) {
	dir := t.TempDir()
	s := openDir(t, dir)
	add(t, s, reading(0))
	check(t, Deposit(dir, Options{}, readings(1, 3)...))
	check(t, Deposit(dir, Options{}, reading(3), sampleAlarm))
	status, err := Inspect(dir)
	check(t, err)
	equal(t, "queued", status.Queued, 5)
	for _, want := range []int{4, 0} {
		n, err := s.Collect()
		check(t, err)
		equal(t, "collected", n, want)
	}
	check(t, Deposit(dir, Options{}, reading(4)))
	check(t, s.Close())
	equal(t, "messages", messages(t, openDir(t, dir)), append([]Message{sampleAlarm}, readings(0, 5)...))
}

func TestConcurrentDepositsArriveOnce(t *testing.T) {
	const writers, each = 4, 15
	dir := t.TempDir()
	s, done := openDir(t, dir), make(chan error, writers*each)
	for w := range writers {
		go func() {
			for n := range each {
				done <- Deposit(dir, Options{}, Message{Topic: strconv.Itoa(w), Payload: []byte{byte(n)}})
			}
		}()
	}
	for range writers * each {
		check(t, <-done)
		_, err := s.Collect()
		check(t, err)
	}
	seen := map[string]byte{}
	for _, m := range messages(t, s) {
		equal(t, "next on its topic", m.Payload[0], seen[m.Topic])
		seen[m.Topic]++
	}
	equal(t, "queued", s.Summary().Queued, writers*each)
}

func TestDepositKeepsToTheLimit(t *testing.T) {
	d, o := fakedisk.New(1), Options{MaxBytes: 10_000}
	s := openDisk(t, d, o)
	add(t, s, readings(0, 50)...)
	check(t, makeDeposit(d, o, readings(50, 100)))
	equal(t, "full", errors.Is(makeDeposit(d, o, readings(100, 150)), ErrFull), true)
	o.DropOldest = true
	check(t, makeDeposit(d, o, readings(100, 150)))
	equal(t, "full of deposits", errors.Is(makeDeposit(d, o, readings(150, 200)), ErrFull), true)
	equal(t, "messages", messages(t, restart(t, s)), readings(0, 150))
}

func TestDepositExpiresFromWhenItWasMade(t *testing.T) {
	d := fakedisk.New(1)
	check(t, makeDeposit(d, Options{}, []Message{{Expiry: time.Hour}}))
	d.Advance(time.Minute)
	equal(t, "messages", messages(t, openDisk(t, d, Options{})), []Message{{Expiry: 59 * time.Minute}})
}

func TestCollectingNothingIsOneStat(t *testing.T) {
	d := fakedisk.New(1)
	check(t, makeDeposit(d, Options{}, readings(0, 1)))
	s := openDisk(t, d, Options{})
	d.Spent()
	_, err := s.Collect()
	check(t, err)
	equal(t, "cost", d.Spent(), fakedisk.Cost{Stats: 1})
}

func TestDamagedDepositIsCounted(t *testing.T) {
	d := fakedisk.New(1)
	check(t, makeDeposit(d, Options{}, readings(0, 3)))
	d.Bytes(files(d, depositPrefix)[0])[30] ^= 1
	s := restart(t, openDisk(t, d, Options{}))
	equal(t, "survivors", messages(t, s), readings(1, 3))
	equal(t, "damaged", s.Summary().Damaged, 1)
}

func TestDepositsThatFillTheDiskAreCollected(t *testing.T) {
	d := fakedisk.New(1)
	d.SetCapacity(200 << 10)
	n := 0
	for makeDeposit(d, Options{}, readings(n, n+100)) == nil {
		n += 100
	}
	equal(t, "messages", messages(t, openDisk(t, d, Options{})), readings(0, max(n, 1000)))
}

// Each cut or kill is followed by another at every operation of the recovery.
func TestDepositsArriveOnceAndInOrderWherePowerFails(t *testing.T) {
	const batch = 12 // more than a segment
	chance := rand.New(rand.NewPCG(7, 8))
	all := readings(0, 3*batch)
	for i := range all {
		all[i].Payload = bytes.Repeat(all[i].Payload, 12)
	}
	accepted := 0
	var watch func(d *fakedisk.Disk, depth int)
	watch = func(d *fakedisk.Disk, depth int) {
		d.Before = func(string) error {
			for _, after := range []*fakedisk.Disk{d.AfterCut(nil), d.AfterCut(chance), d.AfterKill()} {
				if depth > 0 {
					watch(after, depth-1)
				}
				s := openDisk(t, after, smallSegments)
				got := messages(t, s)
				if len(got) < accepted || len(got)%batch != 0 || s.Summary().Damaged > 0 {
					t.Fatalf("%d of %d messages: %+v", len(got), accepted, s.Summary())
				}
				equal(t, "messages", got, orNil(all[:len(got)]))

				after.Before = nil
				for _, r := range records(t, s) {
					s.Done(r.ID)
				}
				check(t, s.Sync())
				if again := len(messages(t, openDisk(t, after.AfterCut(nil), smallSegments))); again > 0 {
					t.Fatalf("%d messages came back", again)
				}
			}
			return nil
		}
	}
	d := fakedisk.New(1)
	s := openDisk(t, d, smallSegments)
	watch(d, 1)
	for ; accepted < len(all); accepted += batch {
		check(t, makeDeposit(d, smallSegments, all[accepted:accepted+batch]))
	}
	n, err := s.Collect()
	check(t, err)
	equal(t, "collected", n, len(all))
}

func TestDepositsShareFilesAndSyncs(t *testing.T) {
	const calls = 1600
	d := fakedisk.New(1)
	for n := range calls {
		check(t, makeDeposit(d, Options{}, readings(n, n+1)))
	}
	equal(t, "files to list", len(files(d, depositPrefix)), 1)
	equal(t, "syncs to store", d.Spent().Syncs, 2*calls)
	s := openDisk(t, d, Options{})
	if syncs := d.Spent().Syncs; syncs > 5 {
		t.Fatalf("%d syncs to collect", syncs)
	}
	add(t, s, reading(calls))
	equal(t, "messages", messages(t, s), readings(0, calls+1))
}

// A cut or kill is followed by another deposit, in the same file.
func TestGrowingDepositSurvivesEveryCutAndFailure(t *testing.T) {
	chance, accepted := rand.New(rand.NewPCG(3, 4)), 0
	d := fakedisk.New(1)
	d.Before = func(string) error {
		for _, after := range []*fakedisk.Disk{d.AfterCut(nil), d.AfterCut(chance), d.AfterCut(chance), d.AfterKill()} {
			check(t, makeDeposit(after, Options{}, readings(100, 101)))
			s := openDisk(t, after, Options{})
			got := messages(t, s)
			if n := len(got) - 1; n != accepted && n != accepted+2 {
				t.Fatalf("%d messages after %d were accepted", n, accepted)
			}
			equal(t, "messages", got, append(readings(0, len(got)-1), reading(100)))
			equal(t, "damaged", s.Summary().Damaged, 0)
		}
		return nil
	}
	for ; accepted < 8; accepted += 2 {
		check(t, makeDeposit(d, Options{}, readings(accepted, accepted+2)))
	}
	for failing := 1; ; failing++ {
		after, ops := d.AfterKill(), 0
		after.Before = func(string) error {
			if ops++; ops == failing {
				return syscall.EIO
			}
			return nil
		}
		if makeDeposit(after, Options{}, readings(8, 10)) == nil {
			return
		}
		equal(t, "after a failure", messages(t, openDisk(t, after.AfterCut(nil), Options{})), readings(0, 8))
	}
}

func TestDepositsStayApartForAnEarlierReleaseAndAreCollectedInSteps(t *testing.T) {
	const calls = 3 * stepDeposits
	d := fakedisk.New(1)
	s := openDisk(t, d, Options{})
	d.Put(lockName, []byte("12 \"dormouse\"\n"))
	for n := range calls {
		check(t, makeDeposit(d, Options{}, readings(n, n+1)))
	}
	equal(t, "files", len(files(d, depositPrefix)), calls)
	for step := 1; step <= 3; step++ {
		equal(t, "deposited", s.Deposited(), true)
		_, more, err := s.CollectSome()
		check(t, err)
		equal(t, "more", more, step < 3)
		equal(t, "messages", messages(t, s), readings(0, step*stepDeposits))
	}
	equal(t, "deposited", s.Deposited(), false)
}

func TestCollectionHoldsUpNothingButAppend(t *testing.T) {
	d := fakedisk.New(1)
	s := openDisk(t, d, Options{})
	add(t, s, readings(0, 2)...)
	check(t, makeDeposit(d, Options{}, readings(2, 3)))
	d.Before = func(op string) error {
		if op == "remove" { // in the midst of a step
			d.Before = nil
			check(t, s.Reject(records(t, s)[0], "no"))
			check(t, s.Save())
			check(t, s.Sync())
			equal(t, "queued", s.Summary().Queued, 1)
		}
		return nil
	}
	_, err := s.Collect()
	check(t, err)
	equal(t, "messages", messages(t, s), readings(1, 3))
}

func TestAppendedTellsOwnRecordsFromOthers(t *testing.T) {
	d := fakedisk.New(1)
	s := openDisk(t, d, Options{})
	earlier := add(t, s, reading(0))
	s = restart(t, s)
	s.Done(earlier)
	for range 1500 {
		own := add(t, s, reading(1))
		check(t, makeDeposit(d, Options{}, readings(2, 3)))
		_, err := s.Collect()
		check(t, err)
		s.Done(own)
		s.Done(own + 2)
		equal(t, "appended", convert([]ID{0, earlier, own, own + 2, own + 4}, s.Appended), []bool{false, false, true, false, false})
	}
	if runs := len(s.queues[0].appended.List); runs > 1002 {
		t.Fatalf("%d runs are remembered", runs)
	}
}
