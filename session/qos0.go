package session

import (
	"fmt"

	"example.com/dormouse/persist"
	"example.com/dormouse/session/internal/failure"
)

// blocked is a batch of QoS 0 messages that waits for room.
type blocked struct {
	*waiter
	messages []persist.Message
	fate     *error
}

func (l *loop) queueQoS0(w *waiter, msgs []persist.Message, fate *error) {
	l.blocked = append(l.blocked, blocked{w, msgs, fate})
}

// admit moves blocked QoS 0 messages into the machine, and reports whether it
// moved any. They wait for room only while a connection is there to make some.
func (l *loop) admit() (moved bool) {
	for ; len(l.blocked) > 0; l.blocked[0], l.blocked = (blocked{}), l.blocked[1:] {
		switch b := l.blocked[0]; {
		case l.m.Queue(b.messages, l.store.Last(), b.fate):
			l.countUnsent()
			moved = true
			b.answer <- nil
		case l.state == Asleep || l.failure != nil:
			b.answer <- failure.Mark(fmt.Errorf("%d QoS 0 messages are waiting for a connection: use QoS 1 to store more", l.m.Status().Unsent), persist.ErrFull)
		default:
			return moved
		}
	}
	return moved
}

func (l *loop) countUnsent() { l.unsent.Store(int64(l.m.Status().Unsent)) }

// keepBehindQoS0 takes the urgency from messages that would overtake a QoS 0
// message on their topic.
func (l *loop) keepBehindQoS0(w *waiter, msgs []persist.Message) {
	for i := range msgs {
		msgs[i].Urgent = msgs[i].Urgent && !l.m.HoldsQoS0(msgs[i].Topic)
	}
	w.answer <- nil
}
