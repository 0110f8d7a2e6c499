// Package wire is what package gpio needs from a board, real or fake. Its
// levels are electrical: true is high.
package wire

import (
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"
	"time"
)

// Forever is a time that never comes.
const Forever = time.Duration(math.MaxInt64)

// QueueSize is how many edges a line holds: the most that Linux allows.
const QueueSize = 1024

// A Request asks for the sole use of a line.
type Request struct {
	Name string

	Output, High             bool // High is an output's first level
	PullUp, PullDown, NoPull bool
	Rising, Falling          bool // the edges to queue
}

// An Edge is a change of level.
type Edge struct {
	High bool
	At   time.Duration // by [Line.Now]
	Seq  uint32        // counts from 1, dropped edges included, and wraps
}

// A Line is a requested line. Only one goroutine may call Next.
type Line interface {
	Level() (high bool, err error)
	Set(high bool) error
	// Now reads the clock that stamps edges.
	Now() time.Duration
	// Next returns the oldest queued edge. It returns false only if the queue
	// was empty when the clock had reached until. A full queue drops its oldest.
	Next(until time.Duration) (Edge, bool, error)
	// Close releases the line, and makes Next fail.
	Close() error
}

// Find returns the index of the name that want means. Case does not matter, and
// "17" means "GPIO17".
func Find(want string, names []string) (int, error) {
	if _, err := strconv.ParseUint(want, 10, 16); err == nil && !slices.Contains(names, want) {
		want = "GPIO" + want
	}
	matches := func(name string) bool { return name != "" && strings.EqualFold(name, want) }
	i := slices.IndexFunc(names, matches)
	if i < 0 {
		return 0, fmt.Errorf("no such line: %s", list(names))
	}
	if slices.ContainsFunc(names[i+1:], matches) {
		return 0, fmt.Errorf("several lines are named %q: %s", want, byOffset)
	}
	return i, nil
}

const byOffset = `give the chip and offset, as in "gpiochip0:17"`

func list(names []string) string {
	var named []string
	for _, name := range names {
		if name != "" && name != "-" && !slices.Contains(named, name) {
			named = append(named, name)
		}
	}
	if len(named) == 0 {
		return "this board names no lines, so " + byOffset
	}
	return "this board has " + strings.Join(named, ", ")
}
