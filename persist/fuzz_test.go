package persist

import (
	"bytes"
	"slices"
	"strings"
	"testing"

	"example.com/dormouse/internal/lab/fakedisk"
	"example.com/dormouse/internal/statefile"
	"example.com/dormouse/persist/internal/frames"
	"example.com/dormouse/persist/internal/journal"
)

// fuzzFile replaces one file of the sample folder, and checks that the Store
// still opens, adds up and takes a message. Checksums would stop nearly every
// input, so it is also tried as the body of a sound frame.
func fuzzFile(f *testing.F, prefix string) {
	sample := &statefile.Folder{Path: "testdata/v1"}
	contents := map[string][]byte{}
	for _, name := range files(sample, "") {
		data, err := sample.Read(name)
		check(f, err)
		contents[name] = data
	}
	target := files(sample, prefix)[0]
	var salt uint32
	if _, n, ok := parseName(target, "normal-"); ok {
		salt = uint32(n)
	}
	sound := contents[target]
	f.Add(sound, uint8(0))
	var found []frames.Frame
	for fr, ok := frames.Find(sound, 0, salt); ok; fr, ok = frames.Find(sound, fr.End, salt) {
		found = append(found, fr)
		f.Add(fr.Body, uint8(len(found)))
		f.Add([]byte{0xdd, 0xff, 0xff, 0xff, 0xff}, uint8(len(found)))
	}

	f.Fuzz(func(t *testing.T, data []byte, place uint8) {
		if i := int(place) % (len(found) + 1); i > 0 {
			fr := found[i-1]
			data = slices.Concat(sound[:fr.Start], frames.Append(nil, salt, fr.Kind, fr.Seq, data), sound[fr.End:])
		}
		d := fakedisk.New(1)
		for name, content := range contents {
			d.Put(name, slices.Clone(content))
		}
		d.Put(target, slices.Clone(data))

		s := openDisk(t, d, Options{})
		s.now = sampleClock
		s.Ticket(sampleServer, [32]byte{1})
		_, err := s.Rejected()
		check(t, err)
		queued := len(records(t, s)) + len(s.Released())
		equal(t, "queued", s.Summary().Queued, int64(queued))
		id := add(t, s, reading(7))
		r, _, err := restart(t, s).Next(false, id-2)
		check(t, err)
		if !bytes.Equal(r.Payload, reading(7).Payload) {
			t.Fatalf("got %+v", r)
		}
	})
}

func FuzzSegment(f *testing.F)  { fuzzFile(f, "normal-") }
func FuzzJournal(f *testing.F)  { fuzzFile(f, journal.Name) }
func FuzzRejected(f *testing.F) { fuzzFile(f, rejectedPrefix) }
func FuzzTicket(f *testing.F)   { fuzzFile(f, ticketPrefix) }

func FuzzDeposit(f *testing.F) {
	f.Add(frames.Encode(&storedMessage{Topic: "t"}))
	f.Fuzz(func(t *testing.T, body []byte) {
		d := fakedisk.New(1)
		d.Put(deposit{order: 1, count: 2}.name(), append(frames.Append(nil, 0, frames.KindMessage, 0, body), body...))
		s := openDisk(t, d, Options{})
		queued, status := len(records(t, s)), s.Summary()
		equal(t, "accounted for", queued+int(status.Damaged+status.Expired), 2)
	})
}

func FuzzLock(f *testing.F) {
	f.Add("12 \"dormouse\"\n")
	f.Add("12 \"\\x1b[2J\"")
	f.Fuzz(func(t *testing.T, note string) {
		d := fakedisk.New(1)
		d.Put(lockName, []byte(note))
		if who := statefile.Holder(d, lockName); strings.ContainsFunc(who, func(r rune) bool { return r < ' ' }) {
			t.Fatalf("%q holds a control character", who)
		}
	})
}
