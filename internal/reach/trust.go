package reach

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"time"

	"example.com/dormouse/internal/clock"
)

// A Trust chooses the time at which certificates are verified, on a board
// whose clock may be years behind.
//
// The floor is the newest start date of any certificate that has verified. A
// CA signed it, so no local clock can poison it. Unless a time service vouches
// for the clock, a certificate must not have expired by the floor or by the
// clock, whichever is later; one that starts after both shows that both are
// behind. The floor yields to a plausible clock, in case the CA's own was wrong.
type Trust struct {
	Guess  time.Time // the start of a certificate that has yet to verify, so never saved
	Proven time.Time // the floor to save, once a certificate has verified

	clock  func() time.Time
	synced bool
	floor  time.Time
	mended int
}

// NewTrust starts from the floor that an earlier one proved, if any.
func NewTrust(cfg *tls.Config, floor time.Time) *Trust {
	if cfg.Time != nil {
		return &Trust{clock: cfg.Time, floor: later(floor, clock.Earliest)}
	}
	if clock.Synced() && clock.Plausible(time.Now()) {
		return &Trust{clock: time.Now, synced: true, floor: clock.Earliest}
	}
	return &Trust{clock: time.Now, floor: later(floor, clock.Earliest)}
}

// Now is the time at which to verify.
func (t *Trust) Now() time.Time { return later(t.clock(), later(t.floor, t.Guess)) }

// Mend reports whether another time might verify what failed with err.
func (t *Trust) Mend(err error) bool {
	const chain = 3 // each certificate of a chain can ask once
	e, ok := errors.AsType[x509.CertificateInvalidError](err)
	if !ok || e.Reason != x509.Expired || t.synced || t.mended >= chain {
		return false
	}
	t.mended++
	switch now := t.clock(); {
	case e.Cert.NotBefore.After(t.Now()):
		t.Guess = e.Cert.NotBefore
	case clock.Plausible(now) && now.Before(e.Cert.NotAfter):
		t.floor, t.Guess = clock.Earliest, time.Time{} // a CA with a bad clock pushed the floor too far
	default:
		return false
	}
	return true
}

// Verified notes the chain that a handshake accepted.
func (t *Trust) Verified(state tls.ConnectionState) {
	t.Proven = t.floor
	for _, chain := range state.VerifiedChains[:min(1, len(state.VerifiedChains))] {
		for _, cert := range chain {
			t.Proven = later(t.Proven, cert.NotBefore)
		}
	}
}

func later(a, b time.Time) time.Time {
	if a.After(b) {
		return a
	}
	return b
}
