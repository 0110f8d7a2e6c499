package persist

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"strings"
	"time"

	"example.com/dormouse/internal/statefile"
	"example.com/dormouse/persist/internal/frames"
)

// A deposit is a file of records that wait to join the outbox. Each ends with
// the deposit's random tag. A record in the outbox counts only once the deposit
// with its tag is gone, so removing that file moves all its messages at once.
const (
	depositPrefix = "deposit-"
	depositName   = depositPrefix + "%016x-%016x-%x-%x"
	depositTemp   = "deposit" + tempSuffix
	depositLock   = "deposit.lock" // held to make a deposit, and to list them for collection
	depositFlag   = "deposited"    // exists while any may; holds the room to collect one
	tagSize       = 8

	depositWait = 30 * time.Second
	collectWait = 2 * time.Second
)

type deposit struct {
	order, tag  uint64
	count, size uint32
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
	sortBy(all, func(p deposit) uint64 { return p.order })
	return all
}

// Deposit stores messages in the state folder dir without taking it, for
// whoever holds it to [Store.Collect]. They are durable when it returns, and
// their expiry runs from now. On an error none is kept; if power fails, all or
// none are.
//
// It fails with [ErrFull] if the outbox and the deposits together would pass
// o.MaxBytes, or with o.DropOldest if the deposits alone would. One call takes
// up to 17 MiB.
func Deposit(dir string, o Options, msgs ...Message) error {
	if len(msgs) == 0 {
		return nil
	}
	d, err := makeFolder(context.Background(), dir)
	if err == nil {
		err = makeDeposit(d, o, msgs)
	}
	return asFull(err)
}

func makeDeposit(d disk, o Options, msgs []Message) error {
	lock, err := lockDeposits(d, depositWait)
	if err != nil {
		return statefile.Explain(d.String(), err)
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
	p := deposit{order: 1, tag: d.Random(), count: uint32(len(msgs)), size: uint32(r.size)}
	var waiting int64
	for _, earlier := range deposits(names) {
		p.order, waiting = earlier.order+1, waiting+int64(earlier.size)
	}
	if s.admit([]*request{r}, waiting); r.err != nil {
		return r.err
	}
	if waiting+r.size > s.options.MaxBytes { // only the holder can drop the oldest
		return s.explain(fmt.Errorf("%w: deposits have reached its limit of %d bytes; wake the program that holds the folder", ErrFull, s.options.MaxBytes))
	}

	var data []byte
	for i, record := range r.records {
		data = frames.Append(data, uint32(p.tag), frames.KindMessage, uint64(i), binary.LittleEndian.AppendUint64(record.body, p.tag))
	}
	// Deposits that filled the disk could otherwise never be collected.
	if err := statefile.Touch(d, depositFlag, r.size+r.size/8+2*journalStep); err != nil {
		return s.explain(err)
	}
	if err := statefile.Replace(d, depositTemp, p.name(), data, 0); err != nil {
		return s.explain(err)
	}
	if err = d.Sync(); err != nil {
		_ = d.Remove(p.name()) // if it stays, the messages are delivered after all
		_ = d.Sync()
	}
	return s.explain(err)
}

func lockDeposits(d disk, wait time.Duration) (io.Closer, error) {
	ctx, cancel := context.WithTimeout(context.Background(), wait)
	defer cancel()
	lock, err := d.Lock(ctx, depositLock)
	if err != nil && errors.Is(err, ctx.Err()) {
		err = fmt.Errorf("%w: another process has held %s for %v; try again, or stop it", ErrLocked, depositLock, wait)
	}
	return lock, err
}
