package session

import (
	"bytes"
	"cmp"
	"crypto/rand"
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"os"
	"strconv"
	"strings"

	"example.com/dormouse/persist"
	"example.com/dormouse/session/fate"
	"example.com/dormouse/session/internal/protocol"
)

const madeUpPrefix, madeUpLength = "dormouse", 12

// identify settles the client id, and returns it. The user's choice comes first.
// One made up here must outlive a power cut, since the broker keeps the session
// under it, but must not follow a copy of the folder to another board.
func identify(store *persist.Store, chosen, board string, tell func(fate.Report)) (string, error) {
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
	if old != "" {
		why := ""
		if chosen == "" {
			why = ", since this folder was made on another board"
		}
		tell(fate.Report{Kind: fate.Warning, Err: fmt.Errorf("the client id has changed from %q to %q%s: whatever the broker holds for the old one stays there", old, id, why)})
	}
	requeue(store, "the session is under the old id", tell)
	saved.ClientID, saved.Received, saved.Digests, saved.Attempts, saved.Subscribed = id, nil, nil, nil, false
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
