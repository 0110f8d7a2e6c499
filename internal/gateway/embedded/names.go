package embedded

import (
	"fmt"
	"strings"
)

// mark starts an escape, and is followed by two hexadecimal digits. It is one of
// Unicode's noncharacters, so the names in an older store need no change.
const mark = "\uFDD0"

// NATS refuses white space and DEL, and its own wildcards and dots in an id.
var (
	idEscaper, _                 = escapers(" \t\n\r\f\x7f.*>")
	topicEscaper, _              = escapers(" \t\n\r\f\x7f")
	levelEscaper, topicUnescaper = escapers(" \t\n\r\f\x7f*>")
)

func escapers(chars string) (to, from *strings.Replacer) {
	there, back := []string{mark, mark + "00"}, []string{mark + "00", mark}
	for _, c := range chars {
		escape := fmt.Sprintf("%s%02x", mark, c)
		there, back = append(there, string(c), escape), append(back, escape, string(c))
	}
	return strings.NewReplacer(there...), strings.NewReplacer(back...)
}

// escapeTopic returns a topic or filter as NATS is to see it. A level that is
// only "*" or ">" would be a wildcard there.
func escapeTopic(topic string) string {
	if !strings.ContainsAny(topic, " \t\n\r\f\x7f*>") && !strings.Contains(topic, mark) {
		return topic
	}
	levels := strings.Split(topic, "/")
	for i, level := range levels {
		if level == "*" || level == ">" {
			levels[i] = levelEscaper.Replace(level)
		} else {
			levels[i] = topicEscaper.Replace(level)
		}
	}
	return strings.Join(levels, "/")
}

func unescapeTopic(topic string) string {
	if !strings.Contains(topic, mark) {
		return topic
	}
	return topicUnescaper.Replace(topic)
}
