package persist

import (
	"bytes"
	"errors"
	"math/rand/v2"
	"slices"
	"strconv"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"example.com/dormouse/internal/clock"
	"example.com/dormouse/internal/lab/fakedisk"
	"example.com/dormouse/internal/statefile"
	"example.com/dormouse/persist/internal/frames"
	"example.com/dormouse/persist/internal/topics"
)

func TestSeventyThousandKeepTheirOrderAcrossARestart(t *testing.T) {
	dir := t.TempDir()
	s := openDir(t, dir)
	add(t, s, readings(0, 70_000)...)
	check(t, s.Close())

	s = openDir(t, dir)
	all := records(t, s)
	equal(t, "records", len(all), 70_000)
	for n, r := range all {
		if !bytes.Equal(r.Payload, reading(n).Payload) || r.ID.Seq() != all[0].ID.Seq()+uint64(n) {
			t.Fatalf("record %d is %+v", n, r)
		}
		s.Done(r.ID)
	}
	check(t, s.Close())
	equal(t, "segments left", len(files(s.disk, "normal-")), 1)

	s = openDir(t, dir)
	equal(t, "status", s.Summary(), Summary{})
	equal(t, "next number", add(t, s, reading(0)).Seq(), all[0].ID.Seq()+70_000)
}

func TestProgressInAnyOrderMatchesAModel(t *testing.T) {
	chance := rand.New(rand.NewPCG(3, 4))
	s := openDisk(t, fakedisk.New(1), Options{MaxBytes: 64 << 10})
	var queued, released, all []ID
	for n := range 2000 {
		switch choice := chance.IntN(10); {
		case choice < 3 || len(queued) == 0:
			id := add(t, s, reading(n))
			queued, all = append(queued, id), append(all, id)
			equal(t, "last", s.Last(), id)
		case choice < 5:
			i := chance.IntN(len(queued))
			s.Release(queued[i])
			released = append(released, queued[i])
			queued = slices.Delete(queued, i, i+1)
			slices.Sort(released)
		case choice < 9:
			id := all[len(all)-1-chance.IntN(min(len(all), 20))]
			s.Done(id)
			s.Done(s.Last() + 2) // never issued
			is := func(other ID) bool { return other == id }
			queued, released = slices.DeleteFunc(queued, is), slices.DeleteFunc(released, is)
		default:
			s = restart(t, s)
		}
		equal(t, "queued", convert(records(t, s), func(r Record) ID { return r.ID }), orNil(queued))
		equal(t, "released", s.Released(), orNil(released))
		equal(t, "count", s.Summary().Queued, int64(len(queued)+len(released)))
	}
}

func TestLargestMessageIsKeptAndReclaimed(t *testing.T) {
	s := openDisk(t, statefile.Memory(), Options{})
	_, err := s.Append(reading(0), Message{Payload: make([]byte, 18<<20)})
	mentions(t, err, "16 MiB")
	payload := bytes.Repeat([]byte{frames.Magic}, 16<<20)
	id := add(t, s, Message{Topic: "camera", Payload: payload})
	s = restart(t, s)
	if got := messages(t, s); len(got) != 1 || !bytes.Equal(got[0].Payload, payload) {
		t.Fatal("the message changed")
	}
	equal(t, "an alarm overtakes it", add(t, s, Message{Topic: "alarm", Urgent: true}).Urgent(), true)
	s.Done(id)
	check(t, s.Sync())
	if size := s.queues[0].size; size > 100 {
		t.Fatalf("%d bytes are left", size)
	}
}

func TestFullOutboxRefusesUntilItDrains(t *testing.T) {
	s := openDisk(t, statefile.Memory(), Options{MaxBytes: 10_000})
	add(t, s, readings(0, 100)...)
	_, err := s.Append(readings(100, 150)...)
	equal(t, "full", errors.Is(err, ErrFull), true)
	equal(t, "kept", messages(t, s), readings(0, 100))
	for _, r := range records(t, s)[:40] {
		s.Done(r.ID)
	}
	add(t, s, readings(100, 150)...)
	equal(t, "kept", messages(t, s), readings(40, 150))
}

func TestDropOldestKeepsTheNewestAndTheUrgent(t *testing.T) {
	var told uint64
	s := openDisk(t, statefile.Memory(), Options{MaxBytes: 10_000, DropOldest: true, Dropped: func(ID) { told++ }})
	alarm := Message{Topic: "alarm", Urgent: true}
	add(t, s, alarm)
	for n := range 1000 {
		add(t, s, reading(n))
		if size := s.Summary().Bytes; size > 10_000 {
			t.Fatalf("%d bytes", size)
		}
	}
	_, err := s.Append(Message{Payload: make([]byte, 10_000)})
	equal(t, "too large to fit at all", errors.Is(err, ErrFull), true)
	if n := len(files(s.disk, "normal-")); n > 11 || told > 900 {
		t.Fatalf("%d segments, %d dropped", n, told)
	}
	s = restart(t, s)
	equal(t, "dropped", s.Summary().Dropped, told)
	equal(t, "kept", messages(t, s), append([]Message{alarm}, readings(int(told), 1000)...))
}

func TestDroppedQoS2RecordIsReleasedIfItWasSent(t *testing.T) {
	s := openDisk(t, statefile.Memory(), Options{MaxBytes: 4000, DropOldest: true})
	add(t, s, Message{QoS: 2}, Message{QoS: 1}, Message{QoS: 2}, Message{QoS: 2})
	all := records(t, s)
	s.MarkSent(all[1].ID)
	add(t, s, Message{Payload: make([]byte, 3960)})
	equal(t, "released", s.Released(), []ID{all[0].ID})
	s.MarkSent(all[2].ID) // it was dropped between Next and now
	equal(t, "released", restart(t, s).Released(), []ID{all[0].ID, all[2].ID})
}

func TestExpiryTrustsOnlyClocksThatCanBeRight(t *testing.T) {
	set, unset := clock.Earliest.Add(24*time.Hour), time.Unix(60, 0)
	for name, c := range map[string]struct {
		then, now instant
		left      time.Duration
	}{
		"same boot":              {instant{1, 0, set}, instant{1, time.Minute, set}, 59 * time.Minute},
		"same boot, clock jumps": {instant{1, 0, set}, instant{1, 0, set.AddDate(1, 0, 0)}, time.Hour},
		"same boot, expired":     {instant{1, 0, unset}, instant{1, time.Hour, unset}, 0},
		"new boot":               {instant{1, 0, set}, instant{2, 0, set.Add(time.Minute)}, 59 * time.Minute},
		"new boot, expired":      {instant{1, 0, set}, instant{2, 0, set.Add(2 * time.Hour)}, 0},
		"clock was not set":      {instant{1, 0, unset}, instant{2, 0, set}, time.Hour},
		"clock is not set":       {instant{1, 0, set}, instant{2, 0, unset}, time.Hour},
		"clock went back":        {instant{1, 0, set}, instant{2, 0, set.Add(-time.Hour)}, time.Hour},
		"boots unknown":          {instant{0, 0, set}, instant{0, 2 * time.Hour, set}, time.Hour},
	} {
		t.Run(name, func(t *testing.T) {
			s := openDisk(t, statefile.Memory(), Options{})
			s.now = func() instant { return c.then }
			id := add(t, s, Message{QoS: 2, Expiry: time.Hour})
			s.MarkSent(id)
			s = restart(t, s)
			s.now = func() instant { return c.now }
			r, ok, err := s.Next(false, 0)
			check(t, err)
			equal(t, "left", r.Expiry, c.left)
			equal(t, "counted", s.Summary().Expired == 1, !ok)
			equal(t, "released", slices.Contains(s.Released(), id), !ok)
		})
	}
}

func TestExpiredMessagesMakeRoom(t *testing.T) {
	s, at := openDisk(t, statefile.Memory(), Options{MaxBytes: 1000}), instant{Boot: 1}
	s.now = func() instant { return at }
	m := Message{Payload: make([]byte, 600), Expiry: time.Second}
	add(t, s, m)
	at.Uptime = time.Second
	add(t, s, m)
	equal(t, "expired", s.Summary().Expired, 1)
}

func TestUrgentMessageNeverOvertakesItsTopic(t *testing.T) {
	for _, topicCount := range []int{10, 3 * topics.Max} {
		s := openDisk(t, statefile.Memory(), Options{MaxBytes: 128 << 10})
		urgent := func(topic string) bool { return add(t, s, Message{Topic: topic, Urgent: true}).Urgent() }
		for n := range topicCount {
			add(t, s, Message{Topic: strconv.Itoa(n)})
		}
		add(t, s, readings(0, 400)...) // the topics are now in earlier segments
		s = openDisk(t, s.disk, s.options)
		equal(t, "on a new topic", urgent("alarm"), topicCount < topics.Max)
		for n := range topicCount {
			equal(t, "on a queued topic", urgent(strconv.Itoa(n)), false)
		}
		all := records(t, s)
		equal(t, "still marked", all[len(all)-1].Urgent, true)
		for _, r := range all {
			s.Done(r.ID)
		}
		add(t, s, reading(0))
		equal(t, "once delivered", urgent("0"), true)
	}
}

func TestWaitingAppendsShareOneSyncAndBlockNobody(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		d := fakedisk.New(1)
		s := openDisk(t, d, Options{MaxBytes: 1 << 20})
		first := add(t, s, reading(0))
		d.Spent()
		proceed := make(chan struct{})
		d.Before = func(op string) error {
			if op == "sync" {
				<-proceed
			}
			return nil
		}
		var wg sync.WaitGroup
		for n := range 16 {
			wg.Go(func() { add(t, s, reading(1+n)) })
			synctest.Wait()
		}
		wg.Go(func() {
			_, err := s.Append(Message{Payload: make([]byte, 1<<20)})
			equal(t, "only the one too large is refused", errors.Is(err, ErrFull), true)
		})
		synctest.Wait()
		equal(t, "visible before the sync", messages(t, s), readings(0, 1))
		s.Done(first)
		equal(t, "queued", s.Summary().Queued, 0)

		close(proceed)
		wg.Wait()
		equal(t, "syncs", d.Spent().Syncs, 2)
		equal(t, "queued", messages(t, s), readings(1, 17))
	})
}

func TestConcurrentWritersReaderAndInspect(t *testing.T) {
	const writers, each = 16, 40
	dir := t.TempDir()
	s, err := Open(t.Context(), dir, Options{MaxBytes: 64 << 10})
	check(t, err)
	defer s.Close()
	appended := make(chan error, writers*each)
	for w := range writers {
		go func() {
			for n := range each {
				_, err := s.Append(Message{Topic: strconv.Itoa(w), Payload: []byte{byte(n)}})
				appended <- err
			}
		}()
	}
	seen := map[string]byte{}
	for n := range writers * each {
		check(t, <-appended)
		r, ok, err := s.Next(false, 0)
		if err != nil || !ok || r.Payload[0] != seen[r.Topic] {
			t.Fatalf("got %+v, %v, %v", r, ok, err)
		}
		seen[r.Topic]++
		s.Done(r.ID)
		check(t, s.Save())
		if n%16 == 0 {
			_, err := Inspect(dir)
			check(t, err)
		}
	}
	equal(t, "status", s.Summary(), Summary{})
}

func TestMemoryStoreFreesWhatIsDelivered(t *testing.T) {
	s := Memory(Options{})
	add(t, s, readings(0, 10_000)...)
	equal(t, "messages", messages(t, s), readings(0, 10_000))
	for _, r := range records(t, s) {
		s.Done(r.ID)
	}
	check(t, s.Sync())
	equal(t, "segments", len(files(s.disk, "normal-")), 1)
}
