package tickets

import (
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"time"
)

// maxSkew is how far ahead of the clock a record's time is still believed.
const maxSkew = time.Minute

// A Client stands for a client id under one user.
type Client [16]byte

// NewClient takes as the user a certificate's name, or else the one in CONNECT.
func NewClient(user, id string) Client {
	sum := sha256.Sum256(fmt.Appendf(nil, "%d:%s%s", len(user), user, id))
	return Client(sum[:])
}

func (c Client) String() string { return hex.EncodeToString(c[:]) }

// An ID is a ticket's, and random. Zero stands for no ticket.
type ID uint64

// A Visit is one connection of a client.
type Visit struct {
	Client Client
	Shown  ID     // the ticket that it resumed over QUIC
	Next   ID     // the ticket that it is given over QUIC
	Number uint64 // its connection number, or 0
	Began  int64  // Unix nanoseconds
}

// A Record is what is remembered of a client's last visit. The client now holds
// one of its two tickets. The zero Record admits nothing.
type Record struct {
	Shown  ID     `json:"shown,string"`
	Next   ID     `json:"next,string"`
	Number uint64 `json:"number,string"`
	Began  int64  `json:"began,string"`
}

// Admits reports whether the early data of v is certainly new.
func (r Record) Admits(v Visit) bool {
	if v.Number == 0 {
		return v.Shown != 0 && v.Shown == r.Next
	}
	return r.Continues(v) && v.Number > r.Number
}

// Continues reports whether the ticket of v is of further use after it. It is not
// if it is unknown, or if the number has gone back, as from a restored state folder.
func (r Record) Continues(v Visit) bool {
	known := v.Shown != 0 && (v.Shown == r.Shown || v.Shown == r.Next)
	return known && v.Number != 0 && v.Number >= r.Number
}

// After returns the record that follows a visit which r admits, or whose handshake
// has finished. It admits no flight that the client sent before.
func (r Record) After(v Visit, now time.Time) Record {
	if r.Began > now.Add(maxSkew).UnixNano() {
		r.Began = 0
	}
	switch {
	case r.Continues(v):
		return Record{Shown: v.Shown, Next: v.Next, Number: v.Number, Began: max(r.Began, v.Began)}
	case v.Began < r.Began:
		// A later visit has overtaken this one, and may have used its ticket.
		return Record{Began: r.Began}
	}
	return Record{Next: v.Next, Number: v.Number, Began: v.Began}
}

// Records holds each client's [Record]. It may forget one at any time, and must
// never go back to an older one. It is safe for concurrent use.
type Records interface {
	// Claim notes a visit only if the record admits it, and reports whether it did.
	Claim(Visit) bool
	// Note notes a visit whose handshake has finished, and reports whether the
	// client needs the ticket that the visit gave it.
	Note(Visit) (renew bool)
}
