package persist

import (
	"encoding/binary"
	"slices"
	"testing"

	"example.com/dormouse/persist/internal/frames"
	"example.com/dormouse/persist/internal/topics"
)

// These lengths are negative as a 32-bit int, or wrap when a header is added.
// Only on a 32-bit machine, or under qemu-arm, can they do harm.
func TestAHugeDeclaredLengthIsDamage(t *testing.T) {
	const str32, bin32, ext32, array32, map32 = 0xdb, 0xc6, 0xc9, 0xdd, 0xdf
	for _, lead := range []byte{str32, bin32, ext32, array32, map32} {
		for _, length := range []uint32{1<<31 - 1, 1 << 31, 1<<32 - 6, 1<<32 - 5, 1<<32 - 4, 1<<32 - 1} {
			huge := binary.BigEndian.AppendUint32([]byte{lead}, length)
			standIn(huge, &storedMessage{Expiry: &lifetime{}})
			standIn(huge, &topics.Table{})
			standIn(huge, &storedAside{})
			standIn(huge, &storedTicket{})
			sound := (&entry{Session: new(sampleSession), Brokers: []knownBroker{{}}, More: more{Attempts: sampleSession.Attempts}}).encode()
			for at := range sound {
				new(entry).decode(slices.Concat(sound[:at], huge, sound[at+1:], make([]byte, 16)))
			}
			if body := slices.Concat([]byte{0x99}, huge, make([]byte, 16)); frames.Decode(body, new(storedMessage)) || len(topicOf(body)) > 0 {
				t.Errorf("% x passes for a message", body)
			}
		}
	}
}

// standIn decodes v with an item in place of each of its bytes in turn.
func standIn[T any](item []byte, v *T) {
	sound := frames.Encode(v)
	for at := range sound {
		body := slices.Concat(sound[:at], item, sound[at+1:], make([]byte, 16))
		topicOf(body)
		frames.Decode(body, v)
	}
}
