package session

import (
	"bytes"
	"cmp"
	"crypto/rand"
	"crypto/sha256"
	"encoding/hex"
	"log/slog"
	"os"
	"strconv"
	"strings"

	"example.com/dormouse/persist"
	"example.com/dormouse/session/internal/protocol"
)

const madeUpPrefix, madeUpLength = "dormouse", 12

// identify settles the client id, and returns it. The user's choice comes first.
// One made up here must outlive a power cut, since the broker keeps the session
// under it, but must not follow a copy of the folder to another board.
func identify(store *persist.Store, chosen, board string, log *slog.Logger) (string, error) {
	saved := store.Session()
	id, old := cmp.Or(chosen, saved.ClientID), saved.ClientID
	madeUp := chosen == "" && len(id) == len(madeUpPrefix)+madeUpLength && strings.HasPrefix(id, madeUpPrefix)
	if id == "" || madeUp && isOtherBoard(saved.Board, board) {
		id, madeUp = madeUpPrefix+strings.ToLower(rand.Text()[:madeUpLength]), true
	}
	if madeUp {
		saved.Board = cmp.Or(board, saved.Board)
	}
	if store.Copied() { // the store forgets that only as it saves the sweep
		saved.Sweep = protocol.FullSweep()
	}
	if id == old {
		store.SetSession(saved)
		return id, nil
	}
	// The broker's half of every unfinished exchange is under the old id.
	if again := store.Requeue(); old != "" {
		log.Warn("the client id has changed: whatever the broker holds for the old one stays there",
			"old", old, "new", id, "otherBoard", chosen == "", "sentAgain", again)
	}
	saved.ClientID, saved.Received, saved.Digests, saved.Subscribed = id, nil, nil, false
	store.SetSession(saved)
	return id, store.Sync()
}

// boardFiles hold what tells one board from another, the best first. A serial
// number is in the hardware. A machine id may be cloned too, but is often renewed.
var boardFiles = []string{"/proc/device-tree/serial-number", "/etc/machine-id"}

// thisBoard returns a digest of the first of boardFiles that says anything, after
// a digit that tells which. It is empty if none does.
func thisBoard() string {
	for i, name := range boardFiles {
		if text, _ := os.ReadFile(name); len(bytes.Trim(text, "0\x00\n")) > 0 && !bytes.HasPrefix(text, []byte("uninit")) {
			sum := sha256.Sum256(text)
			return strconv.Itoa(i) + hex.EncodeToString(sum[:6])
		}
	}
	return ""
}

// isOtherBoard reports whether two results of thisBoard can be compared, and differ.
func isOtherBoard(a, b string) bool { return a != "" && b != "" && a[0] == b[0] && a != b }
