package embedded

import (
	"context"
	"fmt"
	"log/slog"
	"regexp"
)

// routine matches what NATS says of our own settings.
var routine = regexp.MustCompile(`^Maximum payloads over `)

// logger passes the log of NATS to slog, and its first fatal error to Start.
type logger struct {
	log   *slog.Logger
	fatal chan<- error
}

func (l logger) Tracef(string, ...any)           {}
func (l logger) Debugf(string, ...any)           {}
func (l logger) Noticef(format string, v ...any) { l.print(slog.LevelDebug, format, v) }
func (l logger) Warnf(format string, v ...any)   { l.print(slog.LevelWarn, format, v) }

// Errorf logs at Info: NATS calls it for what clients do.
func (l logger) Errorf(format string, v ...any) { l.print(slog.LevelInfo, format, v) }

func (l logger) Fatalf(format string, v ...any) {
	l.print(slog.LevelError, format, v)
	select {
	case l.fatal <- fmt.Errorf(format, v...):
	default:
	}
}

func (l logger) print(level slog.Level, format string, v []any) {
	says := fmt.Sprintf(format, v...)
	if routine.MatchString(says) {
		level = slog.LevelDebug
	}
	l.log.Log(context.Background(), level, "embedded broker", "says", fmt.Sprintf("%.512s", says))
}
