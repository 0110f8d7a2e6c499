package session

import (
	"context"

	"example.com/dormouse/persist"
	"example.com/dormouse/session/internal/protocol"
)

// The handler goroutine runs the user's code, so that the loop never waits for it.
type handler struct {
	jobs    chan job   // holds at most one
	results chan error // one for each job
	cancel  context.CancelFunc
	done    chan struct{}
	topic   string // of the last job
}

type job struct {
	message  persist.Message
	handlers []protocol.Handler
}

type handlerKey struct{}

// inHandler reports whether ctx derives from the one that handlers are given.
func inHandler(ctx context.Context) bool { return ctx.Value(handlerKey{}) != nil }

func startHandler() *handler {
	ctx, cancel := context.WithCancel(context.WithValue(context.Background(), handlerKey{}, true))
	h := &handler{jobs: make(chan job, 1), results: make(chan error, 1), cancel: cancel, done: make(chan struct{})}
	go func() {
		defer close(h.done)
		for j := range h.jobs {
			h.results <- j.run(ctx)
		}
	}()
	return h
}

func (j job) run(ctx context.Context) error {
	for i, handle := range j.handlers {
		m := j.message
		if i < len(j.handlers)-1 {
			m = protocol.CloneMessage(&m)
		}
		if err := handle(ctx, m); err != nil {
			return err
		}
	}
	return nil
}

// stop ends the goroutine, and joins it unless it is stuck in the user's code.
func (h *handler) stop(stuck bool) {
	h.cancel()
	if close(h.jobs); !stuck {
		<-h.done
	}
}

func (l *loop) dispatch() {
	if l.shutdown.closing() {
		return
	}
	if m, handlers := l.m.Dispatch(); m != nil {
		l.handler.topic = m.Topic
		l.handler.jobs <- job{*m, handlers}
	}
}

func (l *loop) onHandled(err error) {
	if err != nil {
		l.log.Warn("a handler failed", "topic", l.handler.topic, "err", err)
	}
	l.m.Handled(err)
}
