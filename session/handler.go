package session

import (
	"context"

	"example.com/dormouse/persist"
)

// The handler goroutine runs the user's code, so that the loop never waits for it.
type handler struct {
	jobs    chan job   // holds at most one
	results chan error // one for each job
	cancel  context.CancelFunc
	done    chan struct{}
}

type job struct {
	message  persist.Message
	handlers []Handler
}

type handlerKey struct{}

// inHandler reports whether ctx derives from the one that handlers are given.
func inHandler(ctx context.Context) bool { return ctx.Value(handlerKey{}) != nil }

func startHandler() *handler {
	ctx, cancel := context.WithCancel(context.WithValue(context.Background(), handlerKey{}, true))
	h := &handler{make(chan job, 1), make(chan error, 1), cancel, make(chan struct{})}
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
			m = cloneMessage(&m)
		}
		if err := handle(ctx, m); err != nil {
			return err
		}
	}
	return nil
}

func (h *handler) stop() {
	h.cancel()
	close(h.jobs)
	<-h.done
}

func (l *loop) dispatch() {
	if l.rest.closing() {
		return
	}
	if a, handlers := l.m.dispatch(); a != nil {
		l.handler.jobs <- job{a.Message, handlers}
	}
}

func (l *loop) onHandled(err error) {
	if err != nil {
		l.log.Warn("message left unacknowledged", "topic", l.m.inbox.running.Topic, "err", err)
	}
	l.m.handled(err == nil)
}
