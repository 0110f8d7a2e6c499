package topics

import (
	"crypto/hmac"
	"crypto/sha256"
	"encoding/base64"
	"fmt"
	"strings"
)

const (
	// replyLevel starts the SDK's default response topic, which is "reply/" and a client id.
	replyLevel = "reply"
	maxReply   = 1 << 10 // bytes in a reply topic, which must have room to grow
	sealSize   = 12      // bytes, before they are encoded
)

// Replies lets a device that is kept to its own topics ask and answer with the
// topics under reply/, which are not its own. It remembers nothing.
//
// When the device asks, reply/ stands for NAME/$reply/, which no other device can
// read or write. When it is asked, the response topic gains a seal, with which it
// alone can publish there, and only with that request's correlation data.
type Replies struct {
	Owner string
	Key   []byte // for seals
}

func isReply(topic string) bool {
	return strings.HasPrefix(topic, replyLevel+"/") && len(topic) <= maxReply
}

// ToBroker returns a device's filter or response topic as the broker is to see it.
func (r Replies) ToBroker(topic string) string {
	if r.Owner == "" || !isReply(topic) {
		return topic
	}
	return r.Owner + "/$" + topic
}

// ToDevice undoes ToBroker, for a message's topic.
func (r Replies) ToDevice(topic string) string {
	if rest, ok := strings.CutPrefix(topic, r.Owner+"/$"); ok && r.Owner != "" && isReply(rest) {
		return rest
	}
	return topic
}

// Seal returns the response topic of a request as the device is to see it.
func (r Replies) Seal(topic string, correlation []byte) string {
	if r.Owner == "" || !isReply(topic) {
		return topic
	}
	mac := hmac.New(sha256.New, r.Key)
	fmt.Fprintf(mac, "%s\x00%s\x00%s", r.Owner, topic, correlation) // no name or topic has a NUL
	return topic + "/" + base64.RawURLEncoding.EncodeToString(mac.Sum(nil)[:sealSize])
}

// Unseal returns where a reply is to go, if Seal gave the device its topic.
func (r Replies) Unseal(sealed string, correlation []byte) (topic string, ok bool) {
	topic = sealed[:max(strings.LastIndexByte(sealed, '/'), 0)]
	return topic, isReply(topic) && hmac.Equal([]byte(r.Seal(topic, correlation)), []byte(sealed))
}
