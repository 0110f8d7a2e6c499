package persist

import (
	"bytes"
	"io"
	"slices"
	"syscall"
	"testing"

	"example.com/dormouse/internal/lab/fakedisk"
	"example.com/dormouse/internal/statefile"
	"example.com/dormouse/persist/internal/journal"
)

// A wornDisk cannot read one page of one file, or with page -1 even open it.
type wornDisk struct {
	*fakedisk.Disk
	name string
	page int64
}

func (d wornDisk) Read(name string) ([]byte, error) {
	data, err := d.Disk.Read(name)
	switch {
	case name != d.name:
		return data, err
	case d.page < 0:
		return nil, syscall.EIO
	}
	return statefile.ReadAround(wornFile{bytes.NewReader(data), d.page * statefile.Block}, int64(len(data)))
}

type wornFile struct {
	io.ReaderAt
	bad int64
}

func (f wornFile) ReadAt(b []byte, at int64) (int, error) {
	if at >= f.bad+statefile.Block || at+int64(len(b)) <= f.bad {
		return f.ReaderAt.ReadAt(b, at)
	}
	n, _ := f.ReaderAt.ReadAt(b[:max(0, f.bad-at)], at)
	return n, syscall.EIO
}

const wornBacklog = 4000 // two segments

func backlogDisk(t *testing.T) *fakedisk.Disk {
	d := fakedisk.New(1)
	s := openDisk(t, d, Options{})
	add(t, s, readings(0, wornBacklog)...)
	check(t, s.Close())
	return d
}

func TestUnreadablePartCostsOnlyItsRecords(t *testing.T) {
	for _, c := range []struct{ segment, page, most int }{{0, 3, 52}, {1, 3, 52}, {0, -1, 3200}, {1, -1, 1000}} {
		d := backlogDisk(t)
		s := openDisk(t, wornDisk{d, files(d, "normal-")[c.segment], int64(c.page)}, Options{})
		add(t, s, reading(wornBacklog))
		got := messages(t, s)
		lost := wornBacklog + 1 - len(got)
		if lost == 0 || lost > c.most || !slices.IsSortedFunc(got, func(a, b Message) int { return bytes.Compare(a.Payload, b.Payload) }) {
			t.Fatalf("%+v: lost %d, or the order", c, lost)
		}
		equal(t, "the newest", got[len(got)-1], reading(wornBacklog))
		s = restart(t, s)
		equal(t, "damaged", s.Summary().Damaged, uint64(lost))
		equal(t, "messages after a restart", messages(t, s), got)
	}
}

func TestUnreadableJournalLosesNoMessage(t *testing.T) {
	s := openDisk(t, wornDisk{backlogDisk(t), journal.Name, 0}, Options{})
	equal(t, "messages", messages(t, s), readings(0, wornBacklog))
}

func TestUnreadableRejectedMessageCanBeDiscarded(t *testing.T) {
	d := backlogDisk(t)
	s := openDisk(t, d, Options{})
	r := records(t, s)[0]
	check(t, s.Reject(r, "no"))
	check(t, s.Close())
	s = openDisk(t, wornDisk{d, files(d, rejectedPrefix)[0], 0}, Options{})
	aside, err := s.Rejected()
	check(t, err)
	equal(t, "set aside", aside, []Rejected{{ID: r.ID, Reason: "its file is damaged"}})
	check(t, s.Discard(r.ID))
}

func TestDiskThatFailsAsAWholeDropsNothing(t *testing.T) {
	d := backlogDisk(t)
	worn := &wornDisk{d, files(d, "normal-")[0], -1}
	s := openDisk(t, worn, Options{})
	d.Before = func(string) error { return syscall.EIO }
	_, _, err := s.Next(false, 0)
	mentions(t, err, "check the card")
	d.Before, worn.name = nil, ""
	equal(t, "messages", messages(t, s), readings(0, wornBacklog))
}
