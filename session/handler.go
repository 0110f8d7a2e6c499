package session

import (
	"context"

	"example.com/dormouse/persist"
	"example.com/dormouse/session/internal/protocol/inbox"
	"example.com/dormouse/session/internal/protocol/message"
)

// The handler goroutine runs the user's code, so that the loop never waits for it.
type handler struct {
	jobs    chan inbox.Job // holds at most one
	results chan []error   // for each job
	cancel  context.CancelFunc
	done    chan struct{}
	topic   string // of the last job
}

type handlerKey struct{}

// inHandler reports whether ctx derives from the one that handlers are given.
func inHandler(ctx context.Context) bool { return ctx.Value(handlerKey{}) != nil }

// An Envelope is what the packet of a received message said besides.
type Envelope struct {
	PacketID        uint16   // 0 at QoS 0
	Duplicate       bool     // the broker may have sent it before
	SubscriptionIDs []uint32 // see Properties
}

// EnvelopeOf returns that of the message whose handler was given ctx.
func EnvelopeOf(ctx context.Context) Envelope {
	e, _ := ctx.Value(handlerKey{}).(Envelope)
	return e
}

func startHandler(store *persist.Store) *handler {
	ctx, cancel := context.WithCancel(context.Background())
	h := &handler{jobs: make(chan inbox.Job, 1), results: make(chan []error, 1), cancel: cancel, done: make(chan struct{})}
	go func() {
		defer close(h.done)
		for j := range h.jobs {
			h.results <- do(ctx, j, store)
		}
	}()
	return h
}

func (h *handler) start(j inbox.Job) {
	h.topic = j.Topic
	h.jobs <- j
}

// do carries out a job. A message that may be tried again stays as it came.
func do(ctx context.Context, j inbox.Job, store *persist.Store) (results []error) {
	if j.SetAside != nil {
		_, err := store.SetAside(j.Message, j.SetAside.Error())
		return []error{err}
	}
	ctx = context.WithValue(ctx, handlerKey{}, Envelope{j.PacketID, j.Duplicate, j.SubscriptionIDs})
	for i, taker := range j.Takers {
		m := j.Message
		if m.QoS > 0 || i < len(j.Takers)-1 {
			m = message.Clone(&m)
		}
		results = append(results, taker.Handle(ctx, m))
	}
	return results
}

// stop ends the goroutine, and joins it unless it is stuck in the user's code.
func (h *handler) stop(stuck bool) {
	h.cancel()
	if close(h.jobs); !stuck {
		<-h.done
	}
}
