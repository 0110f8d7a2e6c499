package persist

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"example.com/dormouse/internal/statefile"
	"example.com/dormouse/persist/internal/frames"
	"example.com/dormouse/persist/internal/journal"
	"example.com/dormouse/persist/internal/spans"
)

// A deposit is a file of records that wait to join the outbox. Each ends with
// the deposit's random tag. A record in the outbox counts only once the deposit
// with its tag is gone, so removing that file moves all its messages at once.
//
// The newest file takes further messages while it is small, so that the number of
// files follows the size of the backlog and not the number of calls.
const (
	depositPrefix = "deposit-"
	depositName   = depositPrefix + "%016x-%016x-%x-%x"
	depositTemp   = "deposit" + tempSuffix
	depositLock   = "deposit.lock" // held to make a deposit, or to collect some
	depositFlag   = "deposited"    // exists while any may; holds the room to collect one
	tagSize       = 8

	depositWait = 30 * time.Second
	collectWait = 2 * time.Second
)

type deposit struct {
	order, tag  uint64
	count, size uint32 // size 0: its messages were dropped for room
}

func (p deposit) name() string { return fmt.Sprintf(depositName, p.order, p.tag, p.count, p.size) }

// deposits returns those among names, oldest first.
func deposits(names []string) (all []deposit) {
	for _, name := range names {
		if !strings.HasPrefix(name, depositPrefix) {
			continue
		}
		var p deposit
		if _, err := fmt.Sscanf(name, depositName, &p.order, &p.tag, &p.count, &p.size); err == nil && p.name() == name {
			all = append(all, p)
		}
	}
	spans.SortBy(all, func(p deposit) uint64 { return p.order })
	return all
}

// Deposit stores messages in the state folder dir without taking it, for
// whoever holds it to [Store.Collect]. They are durable when it returns, and
// their expiry runs from now. On an error none is kept; if power fails, all or
// none are.
//
// It fails with [ErrFull] if the outbox and the deposits together would pass
// o.MaxBytes, or with o.DropOldest if the deposits alone would. On a full disk,
// o.DropOldest drops the oldest deposits. One call takes up to 17 MiB.
func Deposit(dir string, o Options, msgs ...Message) error {
	if len(msgs) == 0 {
		return nil
	}
	d, err := makeFolder(context.Background(), dir)
	if err == nil {
		err = makeDeposit(d, o, msgs)
	}
	return err
}

func makeDeposit(d disk, o Options, msgs []Message) error {
	lock, err := lockDeposits(d, depositWait)
	if err != nil {
		return err
	}
	defer lock.Close()
	o.Dropped, o.Lost = nil, nil // this Store is only a view
	s, names, err := load(d, o)
	if err != nil {
		return err
	}
	r, err := s.newRequest(msgs)
	if err != nil {
		return err
	}
	if r.size += int64(tagSize * len(msgs)); r.size > frames.MaxBody {
		return fmt.Errorf("%d bytes are too many for one deposit: store at most 17 MiB at a time", r.size)
	}
	earlier := deposits(names)
	var waiting int64
	for _, p := range earlier {
		waiting += int64(p.size)
	}
	if s.admit([]*request{r}, waiting); r.err != nil {
		return r.err
	}
	if waiting+r.size > s.options.MaxBytes { // only the holder can drop the oldest
		return s.explain(fmt.Errorf("%w: deposits have reached its limit of %d bytes; wake the program that holds the folder", ErrFull, s.options.MaxBytes))
	}
	for dropped := int64(0); ; {
		err := s.leave(r, earlier)
		if !statefile.NoSpace(err) || !o.DropOldest || dropped == waiting || futile(d, r.size, waiting-dropped, dropped) {
			return s.explain(err)
		}
		var size int64
		if earlier, size, err = dropDeposit(d, earlier); err != nil {
			return s.explain(err)
		}
		dropped += size
	}
}

// leave adds r to the newest deposit, or makes one. The file's new name is what
// makes its new records count.
func (s *Store) leave(r *request, earlier []deposit) error {
	d := s.disk
	p, from := deposit{order: 1, tag: d.Random()}, depositTemp
	if n := len(earlier); n > 0 {
		last := earlier[n-1]
		small := int64(last.size)+r.size <= min(maxSegment, s.options.MaxBytes/8, max(statefile.Block, d.Free()/16))
		// A holder of an earlier release collects without the lock, and would repeat a file that grew.
		if p.order = last.order + 1; small && last.size > 0 && !statefile.SignedByEarlier(d, lockName) {
			p, from = last, last.name()
		}
	}
	var data []byte
	for _, record := range r.records {
		data = frames.Append(data, uint32(p.tag), frames.KindMessage, uint64(p.count), binary.LittleEndian.AppendUint64(record.body, p.tag))
		p.count++
	}
	at, size := int64(p.size), int64(p.size)+r.size
	p.size = uint32(size)
	// Deposits that filled the disk could otherwise never be collected.
	if err := statefile.Touch(d, depositFlag, size+size/8+2*journal.Step); err != nil {
		return err
	}
	return statefile.Extend(d, from, p.name(), data, at)
}

// dropDeposit empties the oldest deposit that has a size, and returns those that
// are left. Its name keeps the count of all that were dropped, for the holder.
func dropDeposit(d disk, all []deposit) (left []deposit, size int64, err error) {
	i := slices.IndexFunc(all, func(p deposit) bool { return p.size > 0 })
	p := all[i]
	all[i].size = 0
	for _, empty := range all[:i] {
		if d.Remove(empty.name()) == nil {
			all[i].count += empty.count
		}
	}
	if err = d.Rename(p.name(), all[i].name()); err == nil {
		statefile.Empty(d, all[i].name())
	}
	return all[i:], int64(p.size), err
}

func lockDeposits(d disk, wait time.Duration) (statefile.Hold, error) {
	ctx, cancel := context.WithTimeout(context.Background(), wait)
	defer cancel()
	lock, err := d.Lock(ctx, depositLock)
	if err != nil && errors.Is(err, ctx.Err()) {
		err = fmt.Errorf("%w: another process has held %s for %v; try again, or stop it", ErrLocked, depositLock, wait)
	}
	return lock, explain(d, err)
}
