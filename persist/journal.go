package persist

import (
	"cmp"
	"maps"
	"slices"

	"example.com/dormouse/internal/packet/msgpack"

	"example.com/dormouse/internal/statefile"
	"example.com/dormouse/persist/internal/frames"
)

// changes is what the journal has yet to be told.
type changes struct {
	any      bool // something calls for an entry
	session  bool
	brokers  []knownBroker
	appended bool // the queues have grown, which can wait for an entry
	meter    bool
}

// touch calls for an entry, whether or not anything has changed.
func (s *Store) touch() { s.locked(func() { s.pending.any = true }) }

// Save writes the changes made by MarkSent, Done, Release and the Set
// methods, so that they outlive the process. A power cut keeps all of one
// Save or none. It costs one write, or nothing if nothing changed, and syncs
// only on the rare occasion that the journal must be made anew. It works on a
// full disk.
func (s *Store) Save() error { return s.saveOpen(false) }

// Sync is Save, and makes the changes durable. It then removes the files whose
// messages have all been delivered.
func (s *Store) Sync() error { return s.saveOpen(true) }

func (s *Store) saveOpen(durable bool) error {
	s.journalMu.Lock()
	defer s.journalMu.Unlock()
	if s.closed.Load() {
		return errClosed
	}
	err := s.save(durable)
	if err == nil && durable && s.commitMu.TryLock() { // an Append under way makes its own room
		defer s.commitMu.Unlock()
		s.trimIfShort()
	}
	return s.explain(err)
}

func (s *Store) save(durable bool) error {
	j := &s.journal
	s.mu.Lock()
	drained := s.drained()
	if s.fleeting {
		s.mu.Unlock()
		s.reclaim(drained)
		return nil
	}
	whole := j.WantsWhole(durable)
	var e *entry
	if s.pending.any || durable && (len(drained) > 0 || s.pending.meter && j.Unsynced) { // the journal lets go of a segment first
		e = s.takeEntry(whole)
	} else if durable && s.meterDue() && !j.Inherited {
		defer func() { j.Unsynced = false }() // the kernel writes it in its own time
		durable, whole = false, j.WantsWhole(false)
		e = s.takeEntry(whole)
	}
	s.mu.Unlock()

	var err error
	if durable || whole { // these go by name, and the names may be another folder's by now
		err = s.hold.Check()
	}
	if err == nil && e != nil {
		err = j.Write(s.disk, e.encode(), whole)
	}
	if err == nil && durable {
		err = j.Sync(s.disk)
	}
	if statefile.NoSpace(err) {
		err = s.saveInPlace(drained)
	}
	if err != nil {
		// After a failed sync the kernel may have dropped what it held, and a
		// second one would succeed. Only a whole new state can be trusted.
		j.Rewrite = true
		s.touch()
		return err
	}
	if durable {
		s.reclaim(drained)
	}
	return nil
}

func (s *Store) drained() []segment { return append(s.queues[0].drained(), s.queues[1].drained()...) }

// reclaim removes drained segments.
func (s *Store) reclaim(gone []segment) {
	for _, seg := range gone {
		s.mu.Lock()
		for i := range s.queues {
			q := &s.queues[i]
			if at := slices.Index(q.segments, seg); at >= 0 {
				q.segments, q.size = slices.Delete(q.segments, at, at+1), q.size-seg.size
			}
		}
		s.mu.Unlock()
		_ = s.disk.Remove(seg.name) // the next process finds it drained, and tries again
	}
}

// takeEntry turns the pending changes, or the whole state, into the next entry.
// The caller holds journalMu and mu.
func (s *Store) takeEntry(whole bool) *entry {
	e := s.session.passing()
	e.Queues, e.Lost = [2]progress{s.queues[0].pack(), s.queues[1].pack()}, s.lost
	e.More.Samples, e.More.Abandoned = s.samples, s.released(true)
	if whole || s.pending.session {
		s.base = s.journal.Next()
		e.Session, e.More.Session = new(s.session), s.session.hints(s.stamp)
	}
	if s.meter.Month+s.meter.LastMonth+s.meter.Budget != 0 && (whole || s.pending.meter) {
		e.More.Meter, s.savedMeter = new(s.meter), s.meter
	}
	if s.pressing.Seq() >= s.queues[0].head() {
		e.More.Pressing = s.pressing
	}
	if s.rejected.measured && len(s.rejected.files) > 0 {
		e.More.Aside = new(s.rejected.tally)
	}
	if e.Brokers = s.pending.brokers; whole {
		e.Brokers = slices.Clone(s.brokers)
	}
	e.More.Brokers = convert(e.Brokers, knownBroker.hints)
	e.Base, s.pending = s.base, changes{}
	return e
}

func (e *entry) encode() []byte {
	const emptyMap = 1
	body := frames.Encode(e)
	if hinted := msgpack.AppendRecord(body, &e.More); len(hinted)-len(body) > emptyMap {
		return hinted
	}
	return body
}

// decode reuses e's lists, but not its session, which the caller may keep.
func (e *entry) decode(body []byte) bool {
	e.Session, e.More = nil, more{Brokers: e.More.Brokers[:0]}
	rest, ok := msgpack.ReadRecord(body, e)
	if _, hinted := msgpack.ReadRecord(rest, &e.More); !hinted || len(e.More.Brokers) != len(e.Brokers) {
		e.More = more{Brokers: make([]moreBroker, len(e.Brokers))}
	}
	return ok
}

// loadJournal replays the entries that are sound. It leaves out those whose
// session is lost, so that the result is a state that once was.
func (s *Store) loadJournal() error {
	j := &s.journal
	var last, e entry // they take turns, since a wake replays hundreds of entries
	err := j.Replay(s.disk, func(body []byte) bool {
		if !e.decode(body) {
			return false
		}
		if e.Session == nil && e.Base != s.base {
			// An identifier wrongly thought received would lose a message.
			last.Received = slices.DeleteFunc(last.Received, func(id uint16) bool { return !slices.Contains(e.Received, id) })
			return false
		}
		if e.Session != nil {
			hints := cmp.Or(e.More.Session, new(moreSession))
			s.session, s.stamp, s.base = e.Session.with(hints), hints.Stamp, e.Base
		}
		for i, b := range e.Brokers {
			s.brokers = remember(s.brokers, b.with(e.More.Brokers[i]))
		}
		if e.More.Meter != nil {
			s.meter = *e.More.Meter
		}
		// A killed process may not have synced its QoS 2 exchanges.
		j.Inherited = j.Inherited || len(e.Received)+len(e.Queues[0].Released)+len(e.Queues[1].Released) > 0
		last, e = e, last
		return true
	})

	s.session.Received, s.session.Digests, s.session.Attempts = last.Received, last.More.Digests, last.More.Attempts
	s.session, s.lost, s.samples = s.session.clone(), last.Lost, last.More.Samples
	s.savedMeter, s.pressing = s.meter, last.More.Pressing
	s.rejected.tally = *cmp.Or(last.More.Aside, new(tally))
	for i, p := range last.Queues {
		s.queues[i].unpack(p, last.More.Abandoned)
	}
	return err
}

func (q *queue) pack() progress {
	p := progress{Next: q.next, Sent: q.sent}
	var at uint64
	for _, s := range q.done.List {
		p.Done = append(p.Done, s.Start-at, s.End-s.Start)
		at = s.End
	}
	at = 0
	for _, seq := range slices.Sorted(maps.Keys(q.released)) {
		p.Released = append(p.Released, seq-at)
		at = seq
	}
	return p
}

// unpack keeps every number within the queue, whatever p says.
func (q *queue) unpack(p progress, abandoned []ID) {
	if p.Next == 0 || p.Next >= frames.MaxSeq {
		return
	}
	q.next, q.sent = p.Next, min(p.Sent, p.Next-1)
	var at uint64
	advance := func(by uint64) uint64 {
		at += min(by, q.next-at)
		return at
	}
	q.done.Add(0, 1)
	for i := 0; i+1 < len(p.Done); i += 2 {
		q.done.Add(advance(p.Done[i]), advance(p.Done[i+1]))
	}
	at = 0
	for _, by := range p.Released {
		if seq := advance(by); seq > 0 && seq < q.next {
			_, q.released[seq] = slices.BinarySearch(abandoned, q.id(seq))
		}
	}
}
