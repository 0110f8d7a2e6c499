package cli

import (
	"fmt"
	"time"

	"example.com/dormouse/sdk"
)

// A stake tells a run's own messages from the rest of the outbox. The loss of
// its own fails the run, and that of others only draws a warning.
type stake struct {
	topic   string        // of its messages; empty once they are known to be delivered
	expiry  time.Duration // of its messages
	backlog bool          // the messages of earlier runs count as its own
	shared  bool          // another process held the folder at first

	began  time.Time
	before sdk.Status
}

// owns reports whether a loss may include the run's own messages. Losses are
// only counted, so a doubt goes against the run. The backlog is dropped first,
// unless it has been sent.
func (s *stake) owns(l loss, sent bool) bool {
	switch {
	case l.total() == 0, s.topic == "" && !s.backlog:
		return false
	case s.backlog, l.total() > s.before.Queued, l.dropped > 0 && sent:
		return true
	}
	return l.expired > 0 && s.expiry > 0 && time.Since(s.began) >= s.expiry
}

// rejections returns an error for the run's own messages among those set aside.
func (s *stake) rejections(aside []sdk.Rejected, std Streams) error {
	var ours, earlier []sdk.Rejected
	for _, r := range aside {
		switch {
		case r.Time.Before(s.began):
		case r.Topic == s.topic, s.backlog:
			ours = append(ours, r)
		default:
			earlier = append(earlier, r)
		}
	}
	if len(earlier) > 0 {
		std.warnf("of the backlog, %v", rejection(earlier))
	}
	if len(ours) > 0 {
		return rejection(ours)
	}
	return nil
}

func rejection(rs []sdk.Rejected) error {
	return fmt.Errorf("%s rejected by the broker and set aside, the first on %q: %s (see dormouse rejected)", count(int64(len(rs)), "message"), rs[0].Topic, rs[0].Reason)
}
