package session

import (
	"time"

	"example.com/dormouse/session/internal/lifecycle"
)

// An Event tells of a change in the connection.
type Event struct {
	Kind EventKind
	// Connection is the one that was accepted or has ended. It is zero for Failed.
	Connection Connection
	// Err is the reason. It is nil for Connected, and after Sleep or Close.
	Err error
}

// EventKind says what happened.
type EventKind string

// The kinds of event. Each Connected is followed by one Disconnected.
const (
	Connected    EventKind = "connected"    // the broker has accepted a connection
	Disconnected EventKind = "disconnected" // that connection has ended
	Failed       EventKind = "failed"       // an attempt has, before it was accepted
)

// maxEvents is how many may wait for a slow listener. Beyond that the oldest go.
const maxEvents = 64

// A listener runs the program's OnEvent, so that the loop never waits for it. A nil one does nothing.
type listener struct {
	events chan Event
	done   chan struct{}
}

func startListener(onEvent func(Event)) *listener {
	if onEvent == nil {
		return nil
	}
	l := &listener{make(chan Event, maxEvents), make(chan struct{})}
	go func() {
		defer close(l.done)
		for e := range l.events {
			onEvent(e)
		}
	}()
	return l
}

// tell is for the loop alone, which is why the send cannot block.
func (l *listener) tell(e Event) {
	if l == nil {
		return
	}
	if len(l.events) == maxEvents {
		select {
		case <-l.events:
		default:
		}
	}
	l.events <- e
}

// stop gives the listener as long as a handler gets to hear the last events.
func (l *listener) stop() {
	if l == nil {
		return
	}
	close(l.events)
	select {
	case <-l.done:
	case <-time.After(lifecycle.HandlerWait):
	}
}
