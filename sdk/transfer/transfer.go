// Package transfer moves files through any MQTT broker, over as many wakes as they need.
//
// A [Sender] offers a file on a topic, and a [Receiver] that listens there says how much
// of it has arrived. Only that word counts, so either end may sleep, restart or lose its
// session, and the broker may drop what it has acknowledged. The file streams from disk to
// disk, a few chunks at a time, and appears whole with its SHA-256 checked or not at all.
//
// Each end needs a client whose session lasts, as it does by default. The messages are
// described in docs/files.md.
package transfer

import (
	"encoding/binary"
	"errors"
	"fmt"
	"strings"
	"unicode"
	"unicode/utf8"
)

// The errors of Send. After any other, such as sdk.ErrBudget or the context's, call it again to resume.
var (
	ErrRefused   = errors.New("the receiver refused the file")
	ErrChanged   = errors.New("the file changed while it was being sent")
	ErrAbandoned = errors.New("the transfer was abandoned")
)

// Progress is how much of a file the receiver has.
type Progress struct {
	Topic, Name string
	Done, Size  int64
}

// An offer is a message of the sender's that is no chunk. It opens a transfer, asks how
// far that has got, or ends it.
type offer struct {
	Name     string `json:"name,omitempty"`
	Size     int64  `json:"size,omitempty"`
	Checksum string `json:"checksum,omitempty"`
	Ask      uint32 `json:"ask,omitempty"`
	End      bool   `json:"end,omitempty"`
}

// A status answers an offer or a chunk.
type status struct {
	Offset int64  `json:"offset"`
	Ask    uint32 `json:"ask,omitempty"`
	Gap    bool   `json:"gap,omitempty"` // the chunk lay beyond Offset, or was of no known file
	Done   bool   `json:"done,omitempty"`
	Error  string `json:"error,omitempty"`
}

const (
	statusLevel = "/status"
	idLength    = 16 // hexadecimal digits
	// A chunk starts with its offset, whose first byte is 0 and so no JSON's.
	chunkHeader = 8
	maxSize     = 1 << 55
)

func chunkOffset(payload []byte) (offset int64, ok bool) {
	if len(payload) < chunkHeader || payload[0] != 0 {
		return 0, false
	}
	return int64(binary.BigEndian.Uint64(payload)), true
}

func isID(s string) bool { return len(s) == idLength && strings.Trim(s, "0123456789abcdef") == "" }

// checkName allows only what names a visible file within a folder, on any system.
func checkName(name string) error {
	odd := func(r rune) bool { return r == '/' || r == '\\' || !unicode.IsGraphic(r) }
	if name == "" || len(name) > 255 || name[0] == '.' || !utf8.ValidString(name) || strings.ContainsFunc(name, odd) {
		return fmt.Errorf("%.60q cannot name a file: use up to 255 bytes, with no slash, backslash, control character or leading dot", name)
	}
	return nil
}

func checkTopic(topic, forbidden string) error {
	if topic == "" || strings.HasSuffix(topic, "/") || strings.ContainsAny(topic, forbidden) {
		return fmt.Errorf("topic %q: give one such as barn/files, with none of %q", topic, forbidden)
	}
	return nil
}
