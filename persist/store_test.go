package persist

import (
	"context"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"testing"
	"testing/synctest"
	"time"

	"example.com/dormouse/internal/lab/fakedisk"
	"example.com/dormouse/internal/statefile"
)

func TestSecondOpenWaitsThenNamesTheHolder(t *testing.T) {
	dir := t.TempDir()
	synctest.Test(t, func(t *testing.T) {
		first := openDir(t, dir)
		add(t, first, reading(0))
		ctx, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		_, err := Open(ctx, dir, Options{})
		equal(t, "locked", errors.Is(err, ErrLocked), true)
		mentions(t, err, dir, strconv.Itoa(os.Getpid()), "persist")

		status, err := Inspect(dir)
		check(t, err)
		equal(t, "inspected", status, first.Summary())

		time.AfterFunc(time.Second, func() { first.Close() })
		equal(t, "queued", messages(t, openDir(t, dir)), readings(0, 1))
	})
}

func TestFolderIsPrivate(t *testing.T) {
	dir := filepath.Join(t.TempDir(), "new", "state")
	writeSample(t, dir)
	check(t, filepath.Walk(dir, func(path string, info fs.FileInfo, err error) error {
		if err == nil && info.Mode().Perm()&0o077 != 0 {
			t.Errorf("%s has mode %v", path, info.Mode())
		}
		return err
	}))
}

func TestNewerFormatIsRefusedUntouched(t *testing.T) {
	dir := t.TempDir()
	check(t, os.WriteFile(filepath.Join(dir, "format-2"), nil, 0o600))
	_, err := Open(t.Context(), dir, Options{})
	mentions(t, err, dir, "format 2", "upgrade")
	_, err = Inspect(dir)
	mentions(t, err, "format 2")
	equal(t, "files", files(&statefile.Folder{Path: dir}, ""), []string{"format-2"})
}

func TestUnusablePathIsNamedWithItsFix(t *testing.T) {
	path := filepath.Join(t.TempDir(), "state")
	_, err := Inspect(path)
	mentions(t, err, path, "check the path")
	check(t, os.WriteFile(path, nil, 0o600))
	_, err = Open(t.Context(), path, Options{})
	mentions(t, err, path, "not a file")

	if os.Geteuid() != 0 { // root may write anywhere
		dir := t.TempDir()
		check(t, os.Chmod(dir, 0o500))
		_, err = Open(t.Context(), dir, Options{})
		mentions(t, err, dir, "chown")
	}
}

func TestClosedStoreRefusesWork(t *testing.T) {
	s := openDisk(t, statefile.Memory(), Options{})
	check(t, s.Close())
	check(t, s.Close())
	_, appendErr := s.Append(reading(0))
	_, _, nextErr := s.Next(false, 0)
	for _, err := range []error{appendErr, nextErr, s.Sync(), s.Reject(Record{}, ""), s.SaveTicket("", [32]byte{}, Ticket{})} {
		equal(t, "closed", errors.Is(err, fs.ErrClosed), true)
	}
}

func TestSessionIsCopiedBothWays(t *testing.T) {
	s, v := openDisk(t, statefile.Memory(), Options{}), SessionState{Received: []uint16{1}}
	s.SetSession(v)
	v.Received[0], s.Session().Received[0] = 2, 3
	equal(t, "received", restart(t, s).Session().Received, []uint16{1})
}

func TestSixteenMostRecentBrokersAreKept(t *testing.T) {
	s := openDisk(t, statefile.Memory(), Options{})
	for n := range 40 {
		s.SetBroker(strconv.Itoa(n), Broker{Flight: 1})
		s.SetBroker("home", Broker{Flight: uint64(n)})
		if n%7 == 0 {
			check(t, s.Save())
		}
	}
	s = restart(t, s)
	equal(t, "home", s.Broker("home").Flight, 39)
	for n := range 40 {
		equal(t, "known", s.Broker(strconv.Itoa(n)) != Broker{}, n >= 25)
	}
}

func TestRejectRetryAndDiscard(t *testing.T) {
	s := openDisk(t, statefile.Memory(), Options{})
	add(t, s, readings(0, 3)...)
	all := records(t, s)
	for _, r := range []Record{all[0], all[1], all[0]} {
		check(t, s.Reject(r, "not authorized"))
	}
	s = openDisk(t, s.disk, s.options) // with no Save
	equal(t, "rejected", s.Summary().Rejected, 2)
	equal(t, "queued", messages(t, s), readings(2, 3))

	check(t, s.Retry(all[0].ID))
	check(t, s.Discard(all[1].ID))
	equal(t, "retried twice", errors.Is(s.Retry(all[0].ID), ErrNotFound), true)
	equal(t, "discarded twice", errors.Is(s.Discard(all[1].ID), ErrNotFound), true)
	s = openDisk(t, s.disk, s.options)
	equal(t, "rejected", s.Summary().Rejected, 0)
	equal(t, "queued", messages(t, s), []Message{reading(2), reading(0)})
}

func TestDamagedRejectedMessageCanOnlyBeDiscarded(t *testing.T) {
	d := fakedisk.New(1)
	s := openDisk(t, d, Options{})
	id := add(t, s, reading(0))
	check(t, s.Reject(records(t, s)[0], "refused"))
	d.Put(files(d, rejectedPrefix)[0], nil)
	aside, err := s.Rejected()
	check(t, err)
	equal(t, "listed", aside, []Rejected{{ID: id, Reason: "its file is damaged"}})
	mentions(t, s.Retry(id), "damaged")
	check(t, s.Discard(id))
}

func TestUnsoundOrForeignTicketIsAbsent(t *testing.T) {
	d := fakedisk.New(1)
	s, binding := openDisk(t, d, Options{}), [32]byte{1}
	has := func(server string, binding [32]byte) bool {
		_, ok := s.Ticket(server, binding)
		return ok
	}
	check(t, s.SaveTicket("a", binding, sampleTicket))
	equal(t, "syncs", d.Spent().Syncs, 1)
	equal(t, "saved", has("a", binding), true)
	equal(t, "other credentials", has("a", [32]byte{2}), false)
	sound := d.Bytes(ticketName("a"))
	d.Put(ticketName("b"), sound)
	equal(t, "other broker", has("b", binding), false)
	for at := range written(d, ticketName("a")) {
		d.Put(ticketName("a"), sound[:at])
		equal(t, "cut short", has("a", binding), false)
		damaged := slices.Clone(sound)
		damaged[at] ^= 1
		d.Put(ticketName("a"), damaged)
		equal(t, "damaged", has("a", binding), false)
	}
	check(t, s.SaveTicket("a", binding, sampleTicket))
	check(t, s.SaveTicket("a", binding, Ticket{}))
	equal(t, "forgotten", has("a", binding), false)
}

func TestOldestTicketsMakeRoom(t *testing.T) {
	s := openDisk(t, statefile.Memory(), Options{})
	for n := range 40 {
		check(t, s.SaveTicket(strconv.Itoa(n), [32]byte{}, Ticket{State: []byte{1}, Saved: time.Unix(int64(n), 0)}))
	}
	for n := range 40 {
		_, ok := s.Ticket(strconv.Itoa(n), [32]byte{})
		equal(t, "kept", ok, n >= 40-maxTickets)
	}
}

func TestDiskFromTheContextRepeatsWithItsSeed(t *testing.T) {
	run := func(seed uint64) []string {
		d := fakedisk.New(seed)
		ctx, cancel := context.WithCancel(statefile.WithDisk(t.Context(), d))
		cancel()
		s, err := Open(ctx, "", Options{})
		check(t, err)
		_, err = Open(ctx, "", Options{})
		equal(t, "locked", errors.Is(err, ErrLocked), true)
		add(t, s, Message{Expiry: time.Hour}, reading(0))
		d.Advance(time.Hour)
		equal(t, "by the disk's clock", messages(t, s), readings(0, 1))
		return files(d, "normal-")
	}
	equal(t, "the same seed", run(1), run(1))
	equal(t, "another seed", slices.Equal(run(1), run(2)), false)
}

func TestNothingIsCalledStoredOnceTheFolderIsGone(t *testing.T) {
	for name, lose := range map[string]func(dir string) error{
		"deleted": os.RemoveAll,
		"replaced": func(dir string) error {
			return errors.Join(os.Rename(dir, dir+".old"), os.CopyFS(dir, os.DirFS(dir+".old")))
		},
	} {
		t.Run(name, func(t *testing.T) {
			dir := filepath.Join(t.TempDir(), "state")
			s := openDir(t, dir)
			s.Done(add(t, s, reading(0)))
			check(t, lose(dir))
			_, err := s.Append(reading(1))
			mentions(t, err, dir, "deleted or replaced", "start the program again")
			_, err = s.SetAside(reading(1), "")
			mentions(t, err, "deleted or replaced")
			mentions(t, s.Sync(), "deleted or replaced")
		})
	}
}

func TestEachHintAloneIsSaved(t *testing.T) {
	s := openDisk(t, statefile.Memory(), Options{})
	var v SessionState
	for _, change := range []func(){
		func() { v.Attempts = []Attempt{{PacketID: 1, Served: []uint32{1}}} },
		func() { v.Attempts[0].Served[0]++ },
		func() { v.Sweep[1].To = 9 },
		func() { v = SessionState{} },
	} {
		change()
		s.SetSession(v)
		s = restart(t, s)
		equal(t, "session", s.Session(), v)
	}
	for _, n := range []int{50, 0} {
		s.SetSamples(n)
		s = restart(t, s)
		equal(t, "samples", s.Samples(), n)
	}
}
