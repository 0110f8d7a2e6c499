package transport

import (
	"cmp"
	"errors"
	"time"

	"example.com/dormouse/session/internal/failure"
)

const (
	// proxyIdle is after how long a silence nginx, and most like it, end a WebSocket.
	proxyIdle = time.Minute
	// idleLasts is for how long a limit that was learnt is believed.
	idleLasts = 30 * 24 * time.Hour
)

// An idler finds out whether something on the way ends a TCP connection that has been
// silent for a certain time, and then has the client ping before that.
type idler struct {
	last    time.Duration // the silence before the last connection was ended
	limit   time.Duration // one that has ended two in a row; 0 if none has
	learned time.Time
}

// interval returns the longest silence to allow on conn, or 0 for any.
func (i *idler) interval(now time.Time, conn *Conn) time.Duration {
	switch {
	case conn.Kind == QUIC:
	case i.limit > 0 && now.Sub(i.learned) < idleLasts:
		return below(i.limit - lookSlack)
	case conn.Kind.WebSocket() && !conn.cfg.Quiet() && conn.cfg.KeepAlive > 0:
		return below(proxyIdle)
	}
	return 0
}

// due reports whether it is time for a ping.
func (i *idler) due(now time.Time, conn *Conn) bool {
	interval := i.interval(now, conn)
	return interval > 0 && !conn.watch.wrote && conn.silence(now) >= interval
}

// closed takes the end of a connection.
func (i *idler) closed(now time.Time, conn *Conn, why error) {
	silence, last := conn.silence(now), i.last
	unanswered := errors.Is(why, failure.ErrLinkDead) && !conn.cfg.Quiet() // a quiet client has its heartbeat for that
	if i.last = 0; conn.Kind == QUIC || silence < silences[1] || !unanswered && !errors.Is(why, failure.ErrHungUp) {
		return
	}
	if unanswered { // the ping came too late
		silence = conn.watch.broken
	}
	if i.last = silence; last > 0 && (silence-last).Abs() <= lookSlack {
		i.limit, i.learned = min(silence, cmp.Or(i.interval(now, conn), silence)), now
		conn.cfg.Logger.Warn("the network ends a silent connection: pinging sooner", "after", silence.Round(time.Second))
	}
}

// silence returns how long ago a packet was read.
func (c *Conn) silence(now time.Time) time.Duration {
	return now.Sub(c.Started) - time.Duration(c.lastRead.Load())
}
