package node

import (
	"context"
	"errors"
	"math"

	"example.com/dormouse/cmd/dormouse/internal/node/config"
	"example.com/dormouse/cmd/dormouse/internal/node/values"
	"example.com/dormouse/sdk"
	"example.com/dormouse/sensors"
)

// A reading is one source's part of a sample.
type reading struct {
	*source
	sensors.Reading
	raw   sensors.Reading // before its calibration
	rules []values.Rule   // of each value
}

// A report is a reading that is known to have reached the outbox.
type report struct {
	At     moment             `json:"at"`
	Topic  string             `json:"topic"`
	Values map[string]float64 `json:"values"` // without those that are unknown
}

func newReport(r reading, now moment) *report {
	numbers := map[string]float64{}
	for _, v := range r.Values {
		if !math.IsNaN(v.Number) && !math.IsInf(v.Number, 0) {
			numbers[v.Name] = v.Number
		}
	}
	return &report{now, r.Topic, numbers}
}

// repeats reports whether r says too little since last to be worth sending.
func (r *report) repeats(last *report, s config.Sampling) bool {
	// Half an interval early, or a sample a moment short of the heartbeat would put it off.
	if last == nil || s.Change == nil || r.Topic != last.Topic || len(r.Values) != len(last.Values) ||
		!r.At.within(s.Heartbeat-s.Every/2, last.At) {
		return false
	}
	for name, number := range r.Values {
		threshold, watched := s.Change[name]
		if !watched {
			threshold, watched = s.Change[config.AnyValue]
		}
		was, known := last.Values[name]
		const rounding = 1 - 1e-9 // 20.4 - 20.1 is just under 0.3
		if !known || watched && number != was && math.Abs(number-was) >= threshold*rounding {
			return false
		}
	}
	return true
}

// addSample adds the readings that are news.
//
// The last report is forgotten before the next is published, and the next is
// remembered only afterwards. Wherever the power fails, a value is held back
// only if it is like the last one in the outbox.
func (n *node) addSample(d *draft, readings []reading, last bool) {
	now := n.moment()
	n.announcePins(d)
	if last {
		n.planDiagnostics(d)
	}
	for _, r := range readings {
		m := n.memory.of(r.Name)
		if r.counts {
			m.Total, _ = r.raw.Count() // saved first, so that no later total is less
		}
		if n.paced(r.source) {
			d.then(func() { m.Sampled = now })
		}
		introduced := n.announce(d, r.Name, n.sensorEntities(r))
		next := newReport(r, now)
		if next.repeats(m.Reported, r.Sampling) && !introduced {
			continue
		}
		m.Reported = nil
		n.add(d, r.Part, r.Reading)
		if r.Change != nil && !introduced { // Home Assistant may not be listening yet
			d.then(func() { m.Reported = next })
		}
	}
}

// A draft is messages to publish together, and what to remember once they are stored.
type draft struct {
	messages []sdk.Message
	stored   []func()
	err      error
}

func (d *draft) then(f func()) { d.stored = append(d.stored, f) }

// add numbers and encodes a reading. One with no number is better than none.
func (n *node) add(d *draft, p config.Part, r sensors.Reading) {
	var err error
	if r.Seq, err = n.sequence.Next(); err != nil {
		d.err = err
	}
	m := sdk.Message{Topic: p.Topic, QoS: 1, Retain: p.Retain}
	if n.JSON {
		m.Payload, m.ContentType = r.AppendJSON(nil), sensors.ContentTypeJSON
	} else {
		m.Payload, m.ContentType = r.AppendMsgpack(nil), sensors.ContentTypeMsgpack
	}
	d.messages = append(d.messages, m)
}

// store has write fill a draft and change the memory, under the node's lock. Then it
// publishes the draft with one sync, even if the node is stopping.
func (n *node) store(ctx context.Context, write func(*draft)) error {
	n.mu.Lock()
	defer n.mu.Unlock()
	var d draft
	write(&d)
	if len(d.messages) > 0 {
		d.err = errors.Join(d.err, n.memory.save())
		if err := n.publish(context.WithoutCancel(ctx), d.messages...); err != nil {
			return errors.Join(d.err, err)
		}
	}
	for _, f := range d.stored {
		f()
	}
	return errors.Join(d.err, n.memory.save())
}
