package sensors

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"math/rand/v2"
	"os"
	"path/filepath"
	"sync"
	"syscall"

	"example.com/dormouse/internal/clock"
)

// The file holds three records, each in a page of its own so that a torn write
// harms only one. The cursor is rewritten for every number and never synced:
// within one boot, the kernel's cache is the truth. The two copies of the
// reservation are synced, one after the other, before any number under it is
// used, so either copy alone exceeds every number ever returned.
const (
	cursorAt    = 0
	pageSize    = 4096
	recordSize  = 32
	reservation = 1 << 16 // numbers reserved at a time

	sequenceMagic   = "DSQ"
	sequenceVersion = '1'
)

var reservationsAt = [...]int64{pageSize, 2 * pageSize}

// A Sequence numbers readings. Its numbers start at 1 and rise for ever, across
// processes and power cuts. They are consecutive until the board restarts, and
// then skip ahead.
//
// It syncs the disk only for the first number after a boot, and once in 65,536
// numbers. Goroutines and processes may share one file.
type Sequence struct {
	mu   sync.Mutex
	file *os.File
	boot uint64
	sync func(*os.File) error
}

// OpenSequence opens the sequence kept in the file at path. It creates the
// file, and its folder, if need be.
func OpenSequence(path string) (*Sequence, error) {
	if err := os.MkdirAll(filepath.Dir(path), 0o700); err != nil {
		return nil, fmt.Errorf("sequence: %w", err)
	}
	file, err := os.OpenFile(path, os.O_RDWR|os.O_CREATE, 0o600)
	if err != nil {
		return nil, fmt.Errorf("sequence: %w", err)
	}
	// Where boots cannot be told apart, each opening counts as one.
	boot := cmp.Or(clock.Boot(), rand.Uint64())
	return &Sequence{file: file, boot: boot, sync: (*os.File).Sync}, nil
}

// Close closes the file. Nothing is lost if a program ends without it.
func (s *Sequence) Close() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.file.Close()
}

// Next returns a number greater than any that the file has given before.
func (s *Sequence) Next() (uint64, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	n, err := s.next()
	if err != nil {
		return 0, fmt.Errorf("sequence %q: %w", s.file.Name(), err)
	}
	return n, nil
}

func (s *Sequence) next() (uint64, error) {
	fd := int(s.file.Fd())
	if err := syscall.Flock(fd, syscall.LOCK_EX); err != nil {
		return 0, fmt.Errorf("lock: %w", err)
	}
	defer syscall.Flock(fd, syscall.LOCK_UN) //nolint:errcheck // closing the file unlocks it too

	cursor, err := s.read(cursorAt)
	if err != nil {
		return 0, err
	}
	// A cursor from another boot may have missed its last writes.
	if cursor.boot != s.boot || cursor.next >= cursor.limit {
		if cursor, err = s.reserve(); err != nil {
			return 0, err
		}
	}
	n := cursor.next
	cursor.next++
	return n, s.write(cursorAt, cursor)
}

// reserve returns a cursor at the start of a new, durable reservation.
func (s *Sequence) reserve() (record, error) {
	var limits [len(reservationsAt)]uint64
	for i, at := range reservationsAt {
		r, err := s.read(at)
		if err != nil {
			return record{}, err
		}
		limits[i] = r.limit
	}
	start := max(limits[0], limits[1])
	if start == 0 {
		if err := s.create(); err != nil {
			return record{}, err
		}
		start = 1
	}
	// Write the worse copy first, so that the better one outlives a power cut.
	order := reservationsAt
	if limits[1] < limits[0] {
		order[0], order[1] = order[1], order[0]
	}
	r := record{boot: s.boot, next: start, limit: start + reservation}
	for _, at := range order {
		if err := s.write(at, r); err != nil {
			return record{}, err
		}
		if err := s.sync(s.file); err != nil {
			return record{}, err
		}
	}
	return r, nil
}

// create makes the name of a file without a reservation durable. No number is
// given before both copies are written, so a file that ends before the second
// may be one whose creation was cut short. Any other has lost its place.
func (s *Sequence) create() error {
	content, err := io.ReadAll(io.NewSectionReader(s.file, 0, reservationsAt[1]+1))
	if err != nil {
		return err
	}
	if int64(len(content)) > reservationsAt[1] || len(bytes.Trim(content[:min(len(content), pageSize)], "\x00")) > 0 {
		return errors.New("the file is damaged beyond repair, or is not a sequence: delete it to start again from 1, or choose another path")
	}
	dir, err := os.Open(filepath.Dir(s.file.Name()))
	if err != nil {
		return err
	}
	defer dir.Close()
	return s.sync(dir)
}

// A record says that, during boot, the numbers from next up to limit are free.
type record struct{ boot, next, limit uint64 }

// read returns the record at an offset, or a zero one if it is absent or damaged.
func (s *Sequence) read(at int64) (record, error) {
	var b [recordSize]byte
	if _, err := s.file.ReadAt(b[:], at); err != nil && !errors.Is(err, io.EOF) {
		return record{}, err
	}
	le := binary.LittleEndian
	if string(b[:3]) != sequenceMagic || le.Uint32(b[28:]) != crc32.ChecksumIEEE(b[:28]) {
		return record{}, nil
	}
	if b[3] != sequenceVersion {
		return record{}, errors.New("a newer version of Dormouse wrote the file: upgrade this program")
	}
	return record{boot: le.Uint64(b[4:]), next: le.Uint64(b[12:]), limit: le.Uint64(b[20:])}, nil
}

func (s *Sequence) write(at int64, r record) error {
	le := binary.LittleEndian
	b := append(make([]byte, 0, recordSize), sequenceMagic...)
	b = append(b, sequenceVersion)
	b = le.AppendUint64(le.AppendUint64(le.AppendUint64(b, r.boot), r.next), r.limit)
	_, err := s.file.WriteAt(le.AppendUint32(b, crc32.ChecksumIEEE(b)), at)
	return err
}
