package packet

import (
	"errors"
	"fmt"
	"math"
	"strings"
	"unicode/utf8"
)

const (
	sharePrefix = "$share/"
	queuePrefix = "$queue/" // EMQX's shared subscription without a group
)

var (
	errHashPlace = errors.New(`"#" must be the whole of the last level, as in "sensors/#"`)
	errPlusPlace = errors.New(`"+" must be a whole level, as in "sensors/+/temperature"`)
	errShare     = errors.New(`write a shared subscription as "$share/GROUP/FILTER", with no wildcard in the group`)
)

// CheckString reports why MQTT cannot carry s (section 1.5.4). The error does not
// quote s, which may be secret.
func CheckString(s string) error {
	switch {
	case len(s) > math.MaxUint16:
		return fmt.Errorf("it is %d bytes long: shorten it to at most %d", len(s), math.MaxUint16)
	case !utf8.ValidString(s):
		return errors.New("it is not valid UTF-8: convert it to UTF-8")
	case strings.IndexByte(s, 0) >= 0:
		return errors.New("it holds a NUL character: remove it")
	}
	return nil
}

// CheckTopic reports why a user may not publish to topic.
func CheckTopic(topic string) error {
	err := checkName(topic)
	if err == nil && hasWildcard(topic) {
		err = errors.New(`the wildcards "+" and "#" are only for subscribing: remove them`)
	}
	return describe("topic", topic, err)
}

// CheckFilter reports why a user may not subscribe to filter.
func CheckFilter(filter string) error {
	err := checkName(filter)
	if err == nil {
		err = checkShare(filter)
	}
	if err == nil {
		err = checkWildcards(filter)
	}
	return describe("topic filter", filter, err)
}

// describe puts the start of the name before err, if there is one.
func describe(what, name string, err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("%s %.80q: %w", what, name, err)
}

// checkName is stricter than the decoder: a broker may drop the connection over a
// control character or a non-character (section 1.5.4).
func checkName(name string) error {
	if name == "" {
		return errors.New(`it is empty: give one, such as "sensors/temperature"`)
	}
	if err := CheckString(name); err != nil {
		return err
	}
	for _, r := range name {
		switch {
		case r < 0x20, 0x7F <= r && r <= 0x9F:
			return fmt.Errorf("it holds the control character %U, which brokers refuse: remove it", r)
		case 0xFDD0 <= r && r <= 0xFDEF, r&0xFFFE == 0xFFFE:
			return fmt.Errorf("it holds the non-character %U, which brokers refuse: remove it", r)
		}
	}
	return nil
}

func hasWildcard(s string) bool {
	return strings.IndexByte(s, '+') >= 0 || strings.IndexByte(s, '#') >= 0
}

func isShared(filter string) bool { return strings.HasPrefix(filter, sharePrefix) }

// checkWildcards holds [MQTT-4.7.1-1] and [MQTT-4.7.1-2].
func checkWildcards(filter string) error {
	for more := true; more; {
		var level string
		level, filter, more = strings.Cut(filter, "/")
		switch {
		case strings.Contains(level, "#") && (level != "#" || more):
			return errHashPlace
		case strings.Contains(level, "+") && level != "+":
			return errPlusPlace
		}
	}
	return nil
}

// checkShare holds [MQTT-4.8.2-1] and [MQTT-4.8.2-2].
func checkShare(filter string) error {
	if rest, shared := strings.CutPrefix(filter, sharePrefix); shared {
		group, inner, _ := strings.Cut(rest, "/")
		if group == "" || inner == "" || hasWildcard(group) {
			return errShare
		}
	}
	return nil
}

// Match reports whether a subscription to filter, which is valid, receives topic.
// A "$share/GROUP/" or "$queue/" prefix takes no part in the match.
func Match(filter, topic string) bool {
	if rest, shared := strings.CutPrefix(filter, sharePrefix); shared {
		_, filter, _ = strings.Cut(rest, "/")
	} else {
		filter = strings.TrimPrefix(filter, queuePrefix)
	}
	if filter == "" || topic == "" {
		return false
	}
	if topic[0] == '$' && (filter[0] == '+' || filter[0] == '#') {
		return false // [MQTT-4.7.2-1]
	}
	for {
		want, filterRest, filterGoesOn := strings.Cut(filter, "/")
		level, topicRest, topicGoesOn := strings.Cut(topic, "/")
		switch {
		case want == "#":
			return true
		case want != "+" && want != level:
			return false
		case !filterGoesOn:
			return !topicGoesOn
		case !topicGoesOn:
			return filterRest == "#" // "a/#" includes "a" (section 4.7.1.2)
		}
		filter, topic = filterRest, topicRest
	}
}
