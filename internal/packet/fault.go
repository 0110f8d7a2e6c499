package packet

import "fmt"

// A Fault is the error for a packet that arrived whole and cannot be taken. It
// is [ErrTooLarge] if a list is over its limit, and otherwise [ErrMalformed].
type Fault struct {
	Reason Reason // for the DISCONNECT that answers it

	kind Type
	text string
}

func (f *Fault) Error() string { return fmt.Sprintf("%v: %v: %s", f.Unwrap(), f.kind, f.text) }

func (f *Fault) Unwrap() error {
	if f.Reason == PacketTooLarge {
		return ErrTooLarge
	}
	return ErrMalformed
}
