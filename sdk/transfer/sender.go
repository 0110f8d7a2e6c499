package transfer

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"math/rand/v2"
	"strings"
	"sync"
	"time"

	"example.com/dormouse/sdk"
)

// DefaultAbandon is after how long a silence either end gives a transfer up.
const DefaultAbandon = 7 * 24 * time.Hour

const (
	// A sender that hears nothing asks how far the receiver has got, less and less often.
	askFirst, askEvery = 5 * time.Second, time.Hour
	// answerWait is how long a receiver that is awake is given, before its last word will do.
	answerWait = 2 * time.Second
	// publishOverhead is what a packet may hold beside its topic and payload.
	publishOverhead = 16
	maxHeard        = 64
)

// SendOptions need a Topic.
type SendOptions struct {
	// Topic is where the receiver listens, such as barn/files.
	Topic string
	// Abandon is how long the receiver may be silent. The default is a week.
	Abandon time.Duration
	// OnProgress is called by Send as the receiver confirms more.
	OnProgress func(Progress)

	_ struct{} // fields may be added, so literals must name them
}

// A Sender sends files to one receiver, one at a time. For many, make one for each.
type Sender struct {
	client  *sdk.Client
	options SendOptions
	news    chan struct{}

	sending sync.Mutex
	current *sending // the last, if it is unfinished

	mu    sync.Mutex
	heard map[string][]status // by id
}

// sending is the state of one transfer.
type sending struct {
	*source
	window
	ask     uint32 // unless 0, no chunk is sent until the receiver has said where to go on
	asked   time.Time
	patient time.Duration // until it is asked again
	word    time.Time     // when it was last heard, or the transfer began
	last    *status       // that answered something else, while an ask waits
	began   bool          // it has been heard
}

// NewSender subscribes to the receiver's answers. Call it before the client wakes, in every process.
func NewSender(ctx context.Context, c *sdk.Client, o SendOptions) (*Sender, error) {
	if err := checkTopic(o.Topic, "+#"); err != nil {
		return nil, err
	}
	o.Abandon = cmp.Or(o.Abandon, DefaultAbandon)
	s := &Sender{client: c, options: o, news: make(chan struct{}, 1), heard: map[string][]status{}}
	return s, c.Subscribe(ctx, sdk.Subscription{Filter: s.filter(), QoS: 1, SkipRetained: true}, s.hear)
}

func (s *Sender) filter() string { return s.options.Topic + "/+" + statusLevel }

// Close ends the subscription. A sender that has yet to finish a file should keep it.
func (s *Sender) Close(ctx context.Context) error { return s.client.Unsubscribe(ctx, s.filter()) }

// hear keeps an answer for Send. One that is lost is only asked for again.
func (s *Sender) hear(_ context.Context, m sdk.Message) error {
	var st status
	id := strings.TrimSuffix(strings.TrimPrefix(m.Topic, s.options.Topic+"/"), statusLevel)
	if !isID(id) || json.Unmarshal(m.Payload, &st) != nil {
		return nil // trying again would not mend it
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if len(s.heard) >= maxHeard {
		clear(s.heard)
	}
	s.heard[id] = append(s.heard[id][max(0, len(s.heard[id])-maxHeard):], st)
	select {
	case s.news <- struct{}{}:
	default:
	}
	return nil
}

// Send wakes the client, and sends a file until the receiver has all of it or ctx ends. A
// later call, by any process, resumes. The receiver is given the file's name, and no folder.
func (s *Sender) Send(ctx context.Context, path string) error {
	s.sending.Lock()
	defer s.sending.Unlock()
	t, err := s.open(ctx, path)
	if err != nil {
		return err
	}
	if err = s.client.Wake(ctx); err == nil {
		err = s.run(ctx, t)
	}
	if err == nil || errors.Is(err, ErrRefused) || errors.Is(err, ErrChanged) || errors.Is(err, ErrAbandoned) {
		return errors.Join(err, s.end(context.WithoutCancel(ctx), t, ""))
	} else if !t.began && !t.asked.IsZero() && errors.Is(err, ctx.Err()) {
		return fmt.Errorf("no receiver has answered on %q: check that one runs, and that the broker lets both use the topics under it: %w", s.options.Topic, err)
	}
	return fmt.Errorf("%d of %d bytes have arrived: %w", t.have, t.Size, err)
}

// Cancel has the receiver delete what it has of a file, or of any of its name. That goes with the next wake.
func (s *Sender) Cancel(ctx context.Context, path string) error {
	s.sending.Lock()
	defer s.sending.Unlock()
	t, err := s.open(ctx, path)
	if err != nil {
		return err
	}
	return s.end(ctx, t, t.Name)
}

func (s *Sender) open(ctx context.Context, path string) (*sending, error) {
	if s.current == nil || s.current.path != path {
		src, err := describe(ctx, path)
		if err != nil {
			return nil, err
		}
		s.current = &sending{source: src, ask: rand.Uint32() | 1, patient: askFirst, word: time.Now()}
	}
	return s.current, nil
}

func (s *Sender) end(ctx context.Context, t *sending, name string) error {
	s.current = nil
	s.discard(t)
	return s.say(ctx, t, offer{End: true, Name: name})
}

// discard deletes the chunks that a broker has refused for their size.
func (s *Sender) discard(t *sending) {
	if s.client.Status().Rejected == 0 {
		return
	}
	all, _ := s.client.Rejected() // at worst they stay listed
	for _, r := range all {
		if r.Topic == s.topic(t) {
			_ = s.client.Discard(r.ID)
		}
	}
}

func (s *Sender) topic(t *sending) string { return s.options.Topic + "/" + t.id }

func (s *Sender) say(ctx context.Context, t *sending, o offer) error {
	payload, _ := json.Marshal(o) // it cannot fail
	return s.client.Publish(ctx, sdk.Message{Topic: s.topic(t), Payload: payload, QoS: 1})
}

// inquire asks how far the receiver has got. Since the question follows all that was sent
// before it, the answer also tells what was lost. One is only repeated once the broker has the last.
func (s *Sender) inquire(ctx context.Context, t *sending) error {
	if !t.asked.IsZero() {
		if err := s.client.Flush(ctx); err != nil && !errors.Is(err, sdk.ErrStalled) {
			return err
		}
	}
	t.ask, t.asked = cmp.Or(t.ask, rand.Uint32()|1), time.Now()
	o := t.offer
	o.Ask = t.ask
	return s.say(ctx, t, o)
}

func (s *Sender) run(ctx context.Context, t *sending) error {
	began, wait := time.Now(), answerWait
	if end, ok := ctx.Deadline(); ok {
		wait = min(wait, end.Sub(began)/4)
	}
	if t.asked.IsZero() {
		if err := s.inquire(ctx, t); err != nil {
			return err
		}
	}
	for {
		done, err := s.listen(ctx, t)
		if done || err != nil {
			return err
		}
		quiet := latest(began, t.asked, t.word)
		due := latest(quiet.Add(askFirst), latest(t.asked, t.word).Add(t.patient))
		if t.last != nil {
			due = quiet.Add(wait)
		}
		if err = s.fill(ctx, t); err != nil {
			return err
		}
		select {
		case <-s.news:
		case <-ctx.Done():
			return ctx.Err()
		case <-time.After(time.Until(due)):
			if done, err = s.onSilence(ctx, t); done || err != nil {
				return err
			}
		}
	}
}

func latest(first time.Time, others ...time.Time) time.Time {
	for _, t := range others {
		if t.After(first) {
			first = t
		}
	}
	return first
}

// listen takes in the answers that have come.
func (s *Sender) listen(ctx context.Context, t *sending) (done bool, err error) {
	s.mu.Lock()
	heard := s.heard[t.id]
	delete(s.heard, t.id)
	s.mu.Unlock()
	for _, st := range heard {
		if st.Offset < 0 || st.Offset > t.Size {
			continue
		}
		t.word, t.patient = time.Now(), max(askFirst, 4*min(t.fastest, asleep))
		switch {
		case t.ask == 0 && st.Gap:
			err = s.inquire(ctx, t)
		case t.ask == 0 || st.Ask == t.ask:
			done, err = s.believe(t, st)
		case !t.began: // it may be from an earlier transfer of the same file
			t.last = &st
		case !st.Gap:
			t.reach(t.word, min(st.Offset, t.next))
			done, err = verdict(st)
		}
		if done || err != nil {
			break
		}
	}
	return done, err
}

func verdict(st status) (done bool, err error) {
	if st.Error != "" {
		return false, fmt.Errorf("%w: %.300q", ErrRefused, st.Error)
	}
	return st.Done, nil
}

func (s *Sender) believe(t *sending, st status) (done bool, err error) {
	if t.ask != 0 {
		t.restart(t.word, st.Offset)
		s.discard(t)
	} else {
		t.reach(t.word, st.Offset)
	}
	t.ask, t.last, t.began = 0, nil, true
	if s.options.OnProgress != nil && st.Error == "" {
		s.options.OnProgress(Progress{s.options.Topic, t.Name, t.have, t.Size})
	}
	return verdict(st)
}

func (s *Sender) onSilence(ctx context.Context, t *sending) (done bool, err error) {
	switch {
	case t.last != nil: // the receiver has spoken, and gone to sleep
		t.size, t.proven = blindChunk, min(blindChunk, cmp.Or(t.ceiling, blindChunk))
		if t.last.Gap {
			t.size, t.proven = smallChunk, 0
		}
		if done, err = s.believe(t, *t.last); done || err != nil {
			return done, err
		} else if err = s.fill(ctx, t); err != nil {
			return false, err
		}
	case time.Since(t.word) > s.options.Abandon:
		return false, fmt.Errorf("%w: the receiver on %q has been silent for %v", ErrAbandoned, s.options.Topic, s.options.Abandon)
	}
	t.patient = min(2*t.patient, askEvery, s.options.Abandon)
	if _, err := t.chunk(0, 0); err != nil {
		return false, err
	}
	return false, s.inquire(ctx, t)
}

// fill stores as many chunks as the window has room for.
func (s *Sender) fill(ctx context.Context, t *sending) error {
	// What is still on its way when a wake ends is paid for twice.
	if end, ok := ctx.Deadline(); t.ask != 0 || ok && t.began && time.Until(end) < t.delay() {
		return nil
	}
	limit := max(s.client.Status().Connection.MaxPacketSize-len(s.topic(t))-publishOverhead-chunkHeader, leastChunk)
	var chunks []sdk.Message
	var err error
	for offset, n := t.take(time.Now(), t.Size, limit); n > 0 && err == nil; offset, n = t.take(time.Now(), t.Size, limit) {
		m := sdk.Message{Topic: s.topic(t), QoS: 1}
		m.Payload, err = t.chunk(offset, n)
		chunks = append(chunks, m)
	}
	if err == nil && len(chunks) > 0 {
		err = s.client.Publish(context.WithoutCancel(ctx), chunks...)
	}
	if err != nil { // the window has counted them
		s.current = nil
	}
	return err
}
