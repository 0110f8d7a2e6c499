// Package sensors defines a reading, its two encodings and its sequence number.
//
// It knows nothing of MQTT or of any chip. Each driver is a package of its own
// below this one, so that a program links only those it uses. Package host
// opens the buses, and package gpio watches and drives pins.
//
// A wrong value is never passed off as a right one: a driver returns an error
// instead, a number that is not finite is encoded as null, and a time from a
// clock that nobody vouches for is marked as such.
package sensors

import (
	"context"
	"fmt"
	"slices"
	"time"
	"unicode/utf8"

	"example.com/dormouse/internal/clock"
)

// Limits on a reading, which [Reading.Validate] and [Decode] enforce.
const (
	MaxValues = 256 // values in a reading
	MaxName   = 128 // bytes in a value's name, and in its unit
)

// A Sensor measures something.
type Sensor interface {
	// Read takes one reading, and leaves the chip in its low-power state.
	Read(ctx context.Context) (Reading, error)
}

// A Reading is what was measured at one time.
type Reading struct {
	// Time is the board's time. It is encoded to the millisecond.
	Time time.Time
	// ClockSet is whether a time service had told the kernel that the clock is
	// right. A time restored from disk does not count. Nor does one from a
	// battery-backed clock, which looks the same: a program that trusts its
	// own may set this field.
	ClockSet bool
	// Seq lets a receiver drop duplicates. The publisher takes it from a
	// [Sequence]; 0 means that the reading has no number.
	Seq uint64
	// Values have distinct names. Of several with one name, only the first is
	// encoded.
	Values []Value

	_ struct{} // fields may be added, so literals must name them
}

// NewReading returns a reading of values taken now.
func NewReading(values ...Value) Reading {
	// Ask first: a clock that is set between the two calls must not vouch for
	// the time it showed before.
	synced := clock.Synced()
	now := time.Now()
	return Reading{Time: now, ClockSet: synced && clock.Plausible(now), Values: values}
}

// Value returns the value with the given name.
func (r Reading) Value(name string) (Value, bool) {
	if i := r.index(name); i >= 0 {
		return r.Values[i], true
	}
	return Value{}, false
}

func (r Reading) index(name string) int {
	return slices.IndexFunc(r.Values, func(v Value) bool { return v.Name == name })
}

// Validate reports why the reading's values would not survive encoding and
// decoding. A driver's readings always do; call it when users choose the names.
func (r Reading) Validate() error {
	if len(r.Values) > MaxValues {
		return errTooManyValues
	}
	for i, v := range r.Values {
		switch {
		case len(v.Name) > MaxName || len(v.Unit) > MaxName:
			return fmt.Errorf("value %.32q: a name or unit may have at most %d bytes", v.Name, MaxName)
		case !utf8.ValidString(v.Name) || !utf8.ValidString(string(v.Unit)):
			return fmt.Errorf("value %q: a name or unit must be UTF-8", v.Name)
		case r.index(v.Name) != i:
			return fmt.Errorf("two values are named %q: rename one", v.Name)
		}
	}
	return nil
}
