// Package topics says which topics a client may use. Its rules take a topic or a
// filter alike, since they look only at the first levels, where a wildcard
// matches no name.
package topics

import (
	"errors"
	"slices"
	"strings"

	"example.com/dormouse/internal/packet"
)

// The reasons for a refusal, each with the way out.
var (
	ErrReserved = errors.New("NATS keeps this topic for itself: start it with another word")
	ErrNotOwn   = errors.New("--own-topics keeps a device to the topics under its name: use NAME/..., or list it with --back-end")
	ErrReplies  = errors.New("--own-topics keeps reply/ for replies: publish to a request's response topic, with its correlation data, and name no device reply")
)

// Rule is what one client may publish, subscribe to and receive.
type Rule struct {
	Version packet.Version
	Owner   string   // if set, the first level of every topic
	Common  []string // the first levels that an owner may use as well
}

// Check reports why the client may not publish to a topic, or receive it.
func (r Rule) Check(topic string) error {
	first, rest, _ := strings.Cut(topic, "/")
	switch {
	case r.reserves(first, rest):
		return ErrReserved
	case r.Owner != "" && first == replyLevel:
		return ErrReplies
	case r.Owner != "" && first != r.Owner && !slices.Contains(r.Common, first):
		return ErrNotOwn
	}
	return nil
}

// CanBeCommon reports whether level is fit for [Rule.Common].
func CanBeCommon(level string) bool {
	return level != "" && level != replyLevel && !strings.ContainsAny(level, "/+#$")
}

// CheckFilter reports why the client may not subscribe to a filter. One that
// passes may still match a topic that does not, so check each message too.
func (r Rule) CheckFilter(filter string) error {
	if shared, ok := strings.CutPrefix(filter, "$share/"); ok {
		_, filter, _ = strings.Cut(shared, "/")
	}
	return r.Check(filter)
}

func (r Rule) reserves(first, rest string) bool {
	switch first {
	case "$JS", "$JSC", "$MQTT", "$KV", "$O", "$OBJ", "$NRG", "$SRV", "$LDS", "$GR", "$GNR", "_GR_", "_R_", "_INBOX":
		return true
	case "$SYS":
		// Other brokers keep their statistics here. NATS speaks no MQTT 5, and
		// names its own in capitals.
		second, _, _ := strings.Cut(rest, "/")
		return r.Version != packet.V5 && second != "#" && second != "+" && second == strings.ToUpper(second)
	}
	return false
}
