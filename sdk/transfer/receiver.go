package transfer

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path"
	"path/filepath"
	"strings"
	"sync"
	"time"

	"example.com/dormouse/sdk"
)

// ReceiveOptions need a Topic and a Dir. A file that would pass a limit is refused when it is offered.
type ReceiveOptions struct {
	// Topic is where senders offer files. Each level that is + becomes a folder in Dir, so
	// +/files keeps each device's files apart.
	Topic string
	// Dir is made if need be. Unfinished files wait in its folder .partial.
	Dir string

	// MaxSize limits a file. The default is 1 GiB.
	MaxSize int64
	// MaxFiles limits how many Dir holds, with the unfinished. The default is 10,000.
	MaxFiles int
	// MaxBytes limits their total size, unless it is 0. The disk's last 16 MiB are always left free.
	MaxBytes int64
	// Replace lets a file take the place of one with its name.
	Replace bool
	// Abandon is how long an unfinished file is kept after its last chunk. The default is a week.
	Abandon time.Duration

	// OnFile gets the absolute path of each finished file, as a handler of the client. A
	// crash at that moment leaves the file in Dir, and does not call it again.
	OnFile func(ctx context.Context, path string)
	// OnProgress is called for each chunk, and OnRefusal with why a file was refused.
	OnProgress func(Progress)
	OnRefusal  func(Progress, error)

	_ struct{} // fields may be added, so literals must name them
}

// A Receiver takes files whenever its client is awake.
type Receiver struct {
	client *sdk.Client

	mu sync.Mutex
	folder
	news chan struct{}
}

// NewReceiver subscribes to the offers. Call it before the client wakes, in every process.
func NewReceiver(ctx context.Context, c *sdk.Client, o ReceiveOptions) (r *Receiver, err error) {
	if err := checkTopic(o.Topic, "#"); err != nil {
		return nil, err
	} else if o.Dir == "" || o.MaxSize < 0 || o.MaxFiles < 0 || o.MaxBytes < 0 || o.Abandon < 0 {
		return nil, errors.New("a receiver needs a folder, and limits that are not negative")
	}
	o.MaxSize, o.MaxFiles, o.Abandon = min(cmp.Or(o.MaxSize, 1<<30), maxSize), cmp.Or(o.MaxFiles, 10_000), cmp.Or(o.Abandon, DefaultAbandon)
	if o.Dir, err = filepath.Abs(o.Dir); err == nil {
		err = os.MkdirAll(filepath.Join(o.Dir, partialDir), 0o750)
	}
	if err != nil {
		return nil, err
	}
	r = &Receiver{client: c, folder: folder{o}, news: make(chan struct{}, 1)}
	r.Tidy()
	return r, c.Subscribe(ctx, sdk.Subscription{Filter: o.Topic + "/+", QoS: 1, SkipRetained: true}, r.handle)
}

// Tidy deletes what is left of abandoned transfers, and reports whether any other is
// unfinished. NewReceiver, Wait and each new offer do so too.
func (r *Receiver) Tidy() (unfinished bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.tidy()
}

// Wait keeps a wake open while a file is arriving, as sdk.Duty's Awake. It reports whether
// one is unfinished when ctx ends, or after ten seconds without a chunk.
func (r *Receiver) Wait(ctx context.Context) (unfinished bool) {
	for r.Tidy() {
		select {
		case <-r.news:
		case <-time.After(2 * askFirst):
			return true
		case <-ctx.Done():
			return true
		}
	}
	return false
}

func (r *Receiver) handle(ctx context.Context, m sdk.Message) error {
	if !isID(path.Base(m.Topic)) {
		return nil
	}
	p := r.partialOf(m.Topic)
	r.mu.Lock()
	st, finished, err := r.take(ctx, p, m.Payload)
	if err != nil && ctx.Err() == nil {
		p.forget()
	}
	r.mu.Unlock()
	select {
	case r.news <- struct{}{}:
	default:
	}
	if st == nil || err != nil && ctx.Err() != nil {
		return err
	}

	progress := Progress{path.Dir(m.Topic), p.Name, st.Offset, p.Size}
	if err != nil {
		if st.Error = withoutPath(err); r.options.OnRefusal != nil {
			r.options.OnRefusal(progress, err)
		}
	} else if r.options.OnProgress != nil && p.Name != "" {
		r.options.OnProgress(progress)
	}
	// What a sender that sleeps must hear is stored, unless the disk is too full even for that.
	// Any answer that is lost is asked for again.
	answer := sdk.Message{Topic: m.Topic + statusLevel, QoS: 1}
	answer.Payload, _ = json.Marshal(st) // it cannot fail
	if routine := st.Ask == 0 && !st.Done && st.Error == ""; routine || r.client.Publish(context.WithoutCancel(ctx), answer) != nil {
		answer.QoS = 0
		_ = r.client.Publish(ctx, answer)
	}
	if finished != "" && r.options.OnFile != nil {
		r.options.OnFile(ctx, finished)
	}
	return nil
}

// take acts on a message. It returns the answer, if one is due, and the path of a file that it has finished.
func (r *Receiver) take(ctx context.Context, p *partial, payload []byte) (st *status, finished string, err error) {
	st = new(status)
	known := p.load()
	if offset, ok := chunkOffset(payload); ok {
		if st.Gap = !known || offset > p.have; !st.Gap && !p.done {
			err = p.add(offset, payload[chunkHeader:])
		}
	} else {
		var o offer
		if json.Unmarshal(payload, &o) != nil {
			return nil, "", nil //nolint:nilerr // it is not meant for a receiver
		} else if o.End {
			if p.forget(); o.Name != "" {
				p.supersede(o.Name, 0)
			}
			return nil, "", nil
		}
		if st.Ask, o.Ask = o.Ask, 0; !known || o != p.offer {
			p.forget()
			p.offer, p.have, p.done, known = o, 0, false, true
			err = r.admit(ctx, p)
		}
	}
	if known && err == nil && !p.done && p.have == p.Size {
		finished, err = r.finish(ctx, p)
	}
	st.Offset, st.Done = p.have, p.done
	return st, finished, err
}

// withoutPath keeps the receiver's folders from the sender.
func withoutPath(err error) string {
	if e, ok := errors.AsType[*os.PathError](err); ok {
		return fmt.Sprintf("it cannot %s the file: %v", e.Op, e.Err)
	} else if e, ok := errors.AsType[*os.LinkError](err); ok {
		return fmt.Sprintf("it cannot name the file: %v", e.Err)
	}
	return err.Error()
}

// levels returns those of a topic that the filter's wildcards stand for.
func (f *folder) levels(topic string) (levels []string) {
	all := strings.Split(topic, "/")
	for i, level := range strings.Split(f.options.Topic, "/") {
		if level == "+" && i < len(all) {
			levels = append(levels, all[i])
		}
	}
	return levels
}
