// Package persist keeps a client's state folder: the outbox, the messages set
// aside, the session and the TLS tickets. The files are described in
// docs/formats.md.
//
// Programs use package sdk, and have no need to import this one.
//
// A change reaches the disk in one of two ways. [Store.Append],
// [Store.Reject], [Store.Retry] and [Store.Discard] are durable when they
// return. Progress through the outbox, the session and the brokers change in
// memory, survive the process after [Store.Save], and survive a power cut
// after [Store.Sync]. Losing such a change repeats a message; it never loses one.
//
// One process holds a folder at a time, and others may [Deposit] messages in it.
// A Store is safe for concurrent use, runs no goroutine, and writes nothing
// unless it is called.
package persist

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"slices"
	"strconv"
	"strings"
	"sync"

	"example.com/dormouse/internal/statefile"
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
	// urgent ones last, and likewise among the messages set aside. Otherwise new
	// messages are refused with [ErrFull].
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

	Subscriptions []Subscription
	Tickets       []TicketInfo // from Inspect only
}

// A Store is an open state folder.
type Store struct {
	disk     disk
	lock     io.Closer // nil in memory
	fleeting bool      // nothing will read it again, so it keeps no journal
	options  Options
	now      func() instant

	// Locks are taken in this order. Only mu is never held across a sync. Out of
	// order, one may only be tried.
	collectMu sync.Mutex // deposits
	filesMu   sync.Mutex // ticket files and messages set aside
	commitMu  sync.Mutex // writes to segments
	journalMu sync.Mutex // writes to the journal, removal of segments
	mu        sync.Mutex

	unsettled bool    // under collectMu: the removal of a deposit may not be durable
	writer    writer  // under commitMu
	journal   journal // under journalMu

	// Under mu.
	closed              bool
	queues              [2]queue // normal, urgent
	waiting             []*request
	committing          bool      // an Append leads, and will wake the next leader
	lost                [3]uint64 // by Loss
	session             SessionState
	brokers             []knownBroker // least recently set first
	samples             int
	rejected, unhandled shelf
	stamp               uint32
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
		return nil, statefile.Explain(d.String(), err)
	}
	statefile.Sign(d, lockName)
	s, err := open(d, o)
	if err != nil {
		lock.Close()
		return nil, err
	}
	s.lock = lock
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
		if err := os.MkdirAll(dir, 0o700); err != nil {
			return nil, statefile.Explain(dir, err)
		}
		d = &statefile.Folder{Path: dir}
	}
	names, err := d.List()
	if err == nil {
		err = checkFormat(names)
	}
	return d, statefile.Explain(d.String(), err)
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
		status.Queued += int64(p.count)
		status.Bytes += int64(p.size)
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
		if name == journalName+tempSuffix || name == ticketTemp || name == asideTemp {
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
	s := &Store{disk: d, options: o, now: func() (i instant) {
		i.Boot, i.Uptime, i.Wall = d.Now()
		return i
	}}
	s.queues[1].urgent = true

	names, err := d.List()
	if err != nil {
		return nil, nil, s.explain(err)
	}
	if err := checkFormat(names); err != nil {
		return nil, nil, s.explain(err)
	}
	if err := s.loadJournal(); err != nil {
		return nil, nil, s.explain(err)
	}
	if f, ok := d.(*statefile.Folder); ok {
		f.Young = s.journal.rewrite
	}
	waiting := deposits(names)
	for i := range s.queues {
		if err := s.loadQueue(&s.queues[i], names); err != nil {
			return nil, nil, s.explain(err)
		}
		if err := s.writeOffUncollected(&s.queues[i], waiting); err != nil {
			return nil, nil, s.explain(err)
		}
	}
	s.unhandled.load(unhandledPrefix, names)
	s.rejected.load(rejectedPrefix, names)
	for _, a := range s.rejected.files {
		// The file is the record that it left the queue; the journal may lag.
		if q := &s.queues[a.id&1]; a.id.Seq() < q.next {
			q.finish(a.id.Seq())
		}
	}
	return s, names, nil
}

// checkFormat refuses a folder of a later version. The version is a file's
// name, which a power cut cannot tear.
func checkFormat(names []string) error {
	for _, name := range names {
		digits, ok := strings.CutPrefix(name, formatPrefix)
		if v, err := strconv.ParseUint(digits, 10, 64); ok && err == nil && v > formatVersion {
			return fmt.Errorf("it has format %d and this program reads format %d: upgrade the program, or use another folder", v, formatVersion)
		}
	}
	return nil
}

// Close makes pending changes durable and gives up the folder. Later calls do nothing.
func (s *Store) Close() error {
	s.collectMu.Lock()
	defer s.collectMu.Unlock()
	s.filesMu.Lock()
	defer s.filesMu.Unlock()
	s.commitMu.Lock()
	defer s.commitMu.Unlock()
	s.journalMu.Lock()
	defer s.journalMu.Unlock()

	s.mu.Lock()
	closed := s.closed
	s.closed = true
	appended := s.pending.appended
	durable := s.pending.any || s.journal.unsynced
	s.pending.any = s.pending.any || appended
	s.mu.Unlock()
	if closed {
		return nil
	}

	err := s.writer.undo(s.disk)
	if durable {
		err = errors.Join(err, s.save(true))
	} else if appended {
		// Where the queues end tells later damage from a torn write. That is
		// worth neither a sync nor an error.
		_ = s.save(false)
	}
	if err == nil && durable {
		s.trimIfShort()
	}
	s.writer.close()
	s.journal.close()
	if s.lock != nil {
		s.lock.Close()
	}
	return s.explain(err)
}

// Summary sums up the folder, without I/O.
func (s *Store) Summary() Summary {
	s.mu.Lock()
	defer s.mu.Unlock()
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
		Subscriptions: slices.Clone(s.session.Subscriptions),
	}
}

func (s *Store) bytes() int64 { return s.queues[0].bytes() + s.queues[1].bytes() }

func (s *Store) explain(err error) error { return asFull(statefile.Explain(s.disk.String(), err)) }

// usable reports whether the Store is still open.
func (s *Store) usable() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.closed {
		return errClosed
	}
	return nil
}
