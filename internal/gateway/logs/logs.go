// Package logs keeps devices from flooding the gateway's log.
package logs

import (
	"context"
	"log/slog"
	"sync"

	"golang.org/x/time/rate"
)

// Each message may appear burst times at once, and perSecond times from then on.
const (
	burst     = 10
	perSecond = 1
)

// Limit returns a logger that drops a message which comes too often, and gives
// the count as "suppressed" when it next appears. Messages must be constants.
// Debug lines all pass, since someone asked for them.
func Limit(log *slog.Logger) *slog.Logger {
	return slog.New(limited{log.Handler(), &ledger{byMessage: make(map[string]*account)}})
}

type limited struct {
	slog.Handler
	ledger *ledger
}

func (h limited) WithAttrs(a []slog.Attr) slog.Handler {
	return limited{h.Handler.WithAttrs(a), h.ledger}
}
func (h limited) WithGroup(name string) slog.Handler {
	return limited{h.Handler.WithGroup(name), h.ledger}
}

func (h limited) Handle(ctx context.Context, r slog.Record) error {
	if r.Level > slog.LevelDebug {
		suppressed, ok := h.ledger.spend(r.Message)
		if !ok {
			return nil
		} else if suppressed > 0 {
			r = r.Clone()
			r.AddAttrs(slog.Int("suppressed", suppressed))
		}
	}
	return h.Handler.Handle(ctx, r)
}

type ledger struct {
	mu        sync.Mutex
	byMessage map[string]*account
}

type account struct {
	allowance  *rate.Limiter
	suppressed int
}

func (l *ledger) spend(message string) (suppressed int, ok bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	a := l.byMessage[message]
	if a == nil {
		a = &account{allowance: rate.NewLimiter(perSecond, burst)}
		l.byMessage[message] = a
	}
	if !a.allowance.Allow() {
		a.suppressed++
		return 0, false
	}
	suppressed, a.suppressed = a.suppressed, 0
	return suppressed, true
}
