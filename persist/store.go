// Package persist keeps a client's state folder: the outbox, the messages set
// aside, the session and the TLS tickets. The files are described in
// docs/formats.md.
//
// Programs use package sdk, and have no need to import this one.
//
// A change reaches the disk in one of two ways. [Store.Append],
// [Store.Reject], [Store.SetAside], [Store.Retry] and [Store.Discard] are durable
// when they return. Progress through the outbox, the session and the brokers
// change in memory, survive the process after [Store.Save], and survive a power
// cut after [Store.Sync]. Losing such a change repeats a message; it never loses one.
//
// One process holds a folder at a time, and others may [Deposit] messages in it.
// A Store is safe for concurrent use, runs no goroutine, and writes nothing
// unless it is called.
package persist

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"math"
	"os"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"

	"example.com/dormouse/internal/statefile"
	"example.com/dormouse/persist/internal/journal"
)

var (
	// ErrLocked means that another process holds the state folder.
	ErrLocked = errors.New("state folder is in use")
	// ErrFull means that there is no room, within [Options.MaxBytes] or on the disk.
	ErrFull = errors.New("outbox is full")
	// ErrNotFound means that no message with that ID is set aside.
	ErrNotFound = errors.New("no such message is set aside")

	errClosed = fmt.Errorf("state folder: %w", fs.ErrClosed)
)

const (
	formatVersion   = 1
	formatPrefix    = "format-"
	formatName      = formatPrefix + "1"
	lockName        = "lock"
	tempSuffix      = ".tmp"
	defaultMaxBytes = 256 << 20
)

type disk = statefile.Disk

// Options set the outbox's limit. The zero value is ready to use.
type Options struct {
	// MaxBytes limits [Summary.Bytes]. The default is 256 MiB.
	MaxBytes int64
	// DropOldest makes room in a full outbox by dropping its oldest messages,
	// urgent ones last, and likewise on a full disk and among the rejected
	// messages. Otherwise new messages are refused with [ErrFull].
	DropOldest bool
	// Dropped, if set, is told of each record lost to expiry, damage or
	// DropOldest. It must not call the Store.
	Dropped func(ID)
	// Lost, if set, is told once of each loss that [Summary] counts, from Open on:
	// of records, of messages set aside, and with ID 0 of deposited messages. It
	// must not call the Store.
	Lost func(id ID, why Loss)
}

// Summary sums up a state folder.
type Summary struct {
	ClientID  string
	Queued    int64 // messages that await the broker's last acknowledgement
	Bytes     int64 // their size on disk; a partly delivered file counts pro rata
	Rejected  int   // messages set aside because the broker will not take them
	Unhandled int   // received messages set aside

	// Messages lost since the folder was made: for want of room, to their
	// expiry, and to damaged files.
	Dropped, Expired, Damaged uint64

	Stall string // why the client was last unable to go on; empty if it is not

	Meter Meter

	Subscriptions []Subscription
	Tickets       []TicketInfo // from Inspect only
}

// A Store is an open state folder.
type Store struct {
	disk     disk
	hold     statefile.Hold // on the lock file; zero if nothing is locked
	fleeting bool           // nothing will read it again, so it keeps no journal
	options  Options
	now      func() instant

	// Locks are taken in this order. Only mu is never held across a sync. Out of
	// order, one may only be tried.
	filesMu   sync.Mutex // ticket files and messages set aside
	commitMu  sync.Mutex // writes to segments
	journalMu sync.Mutex // writes to the journal, removal of segments
	mu        sync.Mutex

	leading chan struct{} // full while an Append commits for all who wait
	closed  atomic.Bool
	writer  writer      // under commitMu
	journal journal.Log // under journalMu
	base    uint64      // under journalMu: the number of the entry that brought the session

	// Under mu.
	queues              [2]queue // normal, urgent
	waiting             []*request
	lost                [3]uint64 // by Loss
	session             SessionState
	brokers             []knownBroker // least recently set first
	samples             int
	meter, savedMeter   Meter
	pressing            ID
	rejected, unhandled shelf
	stamp               uint32 // see stampOf
	copied              bool
	pending             changes
}

// Open takes the state folder dir, making it if need be. While another process
// holds it, Open waits; once ctx ends it fails with [ErrLocked]. It collects
// what deposits it can.
func Open(ctx context.Context, dir string, o Options) (*Store, error) {
	d, err := makeFolder(ctx, dir)
	if err != nil {
		return nil, err
	}
	lock, err := d.Lock(ctx, lockName)
	if err != nil && errors.Is(err, ctx.Err()) {
		return nil, fmt.Errorf("%w: %q is held by %s; stop it, or give each program its own folder", ErrLocked, d, statefile.Holder(d, lockName))
	} else if err != nil {
		return nil, explain(d, err)
	}
	statefile.Sign(d, lockName)
	s, err := open(d, o)
	if err != nil {
		lock.Close()
		return nil, err
	}
	s.hold = lock
	return s, nil
}

// makeFolder returns the disk at dir, or the one that ctx carries. It checks the
// format before anything is locked, since a lock is a file too.
func makeFolder(ctx context.Context, dir string) (disk, error) {
	d := statefile.DiskFrom(ctx)
	if d == nil {
		if dir == "" {
			return nil, errors.New("no state folder is named: give the path of a folder that this user can write")
		}
		d = &statefile.Folder{Path: dir}
		if err := os.MkdirAll(dir, 0o700); err != nil {
			return nil, explain(d, err)
		}
	}
	_, err := list(d)
	return d, explain(d, err)
}

// Memory returns a Store that keeps everything in memory, and so nothing past
// the end of the process.
func Memory(o Options) *Store {
	s, _ := open(statefile.Memory(), o) // an empty memory disk cannot fail
	s.fleeting = true
	return s
}

// Inspect reads a folder's status. It takes no lock and writes nothing, so it
// works while another process holds the folder. Deposits count as queued.
func Inspect(dir string) (Summary, error) {
	s, names, err := load(&statefile.Folder{Path: dir}, Options{})
	if err != nil {
		return Summary{}, err
	}
	status := s.Summary()
	for _, p := range deposits(names) {
		if p.size == 0 {
			status.Dropped += uint64(p.count)
		} else {
			status.Queued, status.Bytes = status.Queued+int64(p.count), status.Bytes+int64(p.size)
		}
	}
	for _, t := range readTickets(s.disk, names) {
		status.Tickets = append(status.Tickets, TicketInfo{Server: t.Server, Saved: t.Saved})
	}
	return status, nil
}

// open loads a disk that the caller holds, marks its format, clears away
// half-written files and collects the deposits.
func open(d disk, o Options) (*Store, error) {
	s, names, err := load(d, o)
	if err != nil {
		return nil, err
	}
	if !slices.Contains(names, formatName) {
		if err := statefile.Touch(d, formatName, 0); err != nil {
			return nil, s.explain(err)
		}
	}
	for _, name := range names {
		if name == journal.Temp || name == ticketTemp || name == asideTemp {
			_ = d.Remove(name) // it is overwritten if it stays
		}
	}
	s.checkStamp()
	if err := s.resumeCollecting(names); err != nil {
		return nil, s.explain(err)
	}
	return s, nil
}

// load reads a disk without changing it, and returns the names on it too.
func load(d disk, o Options) (*Store, []string, error) {
	if o.MaxBytes <= 0 {
		o.MaxBytes = defaultMaxBytes
	}
	s := &Store{disk: d, options: o, leading: make(chan struct{}, 1), now: func() (i instant) {
		i.Boot, i.Uptime, i.Wall = d.Now()
		return i
	}}
	s.queues[0] = queue{prefix: "normal-", released: map[uint64]bool{}}
	s.queues[1] = queue{prefix: "urgent-", released: map[uint64]bool{}, urgent: true}
	s.rejected = shelf{prefix: rejectedPrefix, maxBytes: max(minAsideLimit, o.MaxBytes), maxFiles: math.MaxInt, evicts: o.DropOldest}
	s.unhandled = shelf{prefix: unhandledPrefix, maxBytes: minAsideLimit, maxFiles: maxUnhandled, evicts: true}
	names, err := list(d)
	if err == nil {
		err = s.loadJournal()
	}
	for i := 0; i < len(s.queues) && err == nil; i++ {
		err = s.loadQueue(&s.queues[i], names)
	}
	if err != nil {
		return nil, nil, s.explain(err)
	}
	if f, ok := d.(*statefile.Folder); ok {
		f.Young = s.journal.Rewrite
	}
	s.unhandled.load(names)
	s.rejected.load(names)
	for _, a := range s.rejected.files {
		// The file is the record that it left the queue; the journal may lag.
		s.Done(a.id)
	}
	return s, names, nil
}

// list returns the names in a folder, unless it is of a later version. The
// version is a file's name, which a power cut cannot tear.
func list(d disk) ([]string, error) {
	names, err := d.List()
	for _, name := range names {
		digits, ok := strings.CutPrefix(name, formatPrefix)
		if v, err := strconv.ParseUint(digits, 10, 64); ok && err == nil && v > formatVersion {
			return nil, fmt.Errorf("it has format %d and this program reads format %d: upgrade the program, or use another folder", v, formatVersion)
		}
	}
	return names, err
}

// Close makes pending changes durable and gives up the folder. Later calls do nothing.
func (s *Store) Close() error {
	s.filesMu.Lock()
	defer s.filesMu.Unlock()
	s.commitMu.Lock()
	defer s.commitMu.Unlock()
	s.journalMu.Lock()
	defer s.journalMu.Unlock()
	if s.closed.Swap(true) {
		return nil
	}

	s.mu.Lock()
	appended, durable := s.pending.appended || s.pending.meter, s.pending.any || s.journal.Unsynced
	s.pending.any = s.pending.any || appended
	s.mu.Unlock()
	err := s.writer.undo(s.disk)
	if durable {
		if err = errors.Join(err, s.save(true)); err == nil {
			s.trimIfShort()
		}
	} else if appended {
		// Where the queues end tells later damage from a torn write. Like the meter,
		// that is worth neither a sync nor an error.
		_ = s.save(false)
	}
	s.writer.Close()
	s.journal.Close()
	s.hold.Close()
	return s.explain(err)
}

// Summary sums up the folder, without I/O.
func (s *Store) Summary() Summary {
	defer s.lock().Unlock()
	return Summary{
		ClientID:      s.session.ClientID,
		Queued:        s.queues[0].queued() + s.queues[1].queued(),
		Bytes:         s.bytes(),
		Rejected:      len(s.rejected.files),
		Unhandled:     len(s.unhandled.files),
		Dropped:       s.lost[LostForRoom],
		Expired:       s.lost[LostToExpiry],
		Damaged:       s.lost[LostToDamage],
		Stall:         s.session.Stall,
		Meter:         s.meter,
		Subscriptions: slices.Clone(s.session.Subscriptions),
	}
}

func (s *Store) bytes() int64 { return s.queues[0].bytes() + s.queues[1].bytes() }

// backlog is bytes, for a caller that does not hold mu.
func (s *Store) backlog() int64 {
	defer s.lock().Unlock()
	return s.bytes()
}

// writable fails once the Store is closed, or its lock no longer guards the folder.
func (s *Store) writable() error {
	if s.closed.Load() {
		return errClosed
	}
	return s.explain(s.hold.Check())
}

func (s *Store) explain(err error) error { return explain(s.disk, err) }

// explain adds the folder and the likely fix to an error, and makes a want of
// space an [ErrFull] as well.
func explain(d disk, err error) error {
	if err = statefile.Explain(d.String(), err); statefile.NoSpace(err) {
		return fmt.Errorf("%w: %w", ErrFull, err)
	}
	return err
}

// lock takes mu, for "defer s.lock().Unlock()".
func (s *Store) lock() *sync.Mutex {
	s.mu.Lock()
	return &s.mu
}

func (s *Store) locked(f func()) {
	defer s.lock().Unlock()
	f()
}
