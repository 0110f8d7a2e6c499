package session

import (
	"errors"
	"strings"
)

// maxStall is how much of a stall's text is stored.
const maxStall = 1024

// reportStall tells the log and the state folder, where dormouse status finds it,
// when the client becomes stuck and when it no longer is. What an earlier process
// found stands until a connection has had nothing to complain of.
func (l *loop) reportStall() {
	m, err := l.m.Status(), l.m.Stall()
	if m.Downgraded > 0 && !l.downgraded {
		l.downgraded = true
		l.log.Warn("the broker lacks QoS 2: it takes such messages at QoS 1, so a lost connection may repeat them")
	}
	if err == nil && errors.Is(l.failure, ErrDenied) {
		err = l.failure
	}
	var text string
	if err != nil {
		text = err.Error()
		text = strings.ToValidUTF8(text[:min(len(text), maxStall)], "")
	} else if l.stall == "" || !m.Ready || m.Acknowledged.IsZero() && l.store.Summary().Queued > 0 {
		return
	}
	if text == l.stall && (err == nil || l.stallLogged) {
		return
	}
	if l.stall, l.stallLogged = text, true; errors.Is(err, ErrStalled) {
		l.log.Error("the client is stuck", "err", err)
	} else if err == nil {
		l.log.Info("the client is no longer stuck")
	}
	s := l.store.Session()
	s.Stall = text
	l.store.SetSession(s)
}
