package doctor

import (
	"crypto/x509"
	"errors"
	"slices"
	"strings"
	"time"

	"example.com/dormouse/cmd/dormouse/internal/connection"
	"example.com/dormouse/internal/clock"
	"example.com/dormouse/internal/reach"
)

const (
	day         = 24 * time.Hour
	renewWithin = 14 * day
)

func (b *broker) judgeCertificate(c contact) Finding {
	if !b.url.Kind.Encrypted() {
		return checkCertificate.found(NotRun, "%s:// is not encrypted", strings.Split(b.url.String(), ":")[0])
	} else if c.shown == nil && c.fault >= reach.BrokeOff {
		return checkCertificate.found(NotRun, "needs a handshake that gets further")
	} else if c.shown == nil {
		return checkCertificate.found(NotRun, "needs an answer from the server")
	}
	if c.verified != nil && b.cfg.Pins != nil {
		return checkCertificate.found(OK, "its key is pinned: %s", reach.PinOf(c.shown))
	} else if c.verified != nil {
		first := slices.MinFunc(c.verified, func(a, b *x509.Certificate) int { return a.NotAfter.Compare(b.NotAfter) })
		left := first.NotAfter.Sub(c.trust.Now())
		if left < renewWithin {
			return checkCertificate.found(Warning, "%q expires on %s, days left: %d; renew it", first.Subject, date(first.NotAfter), left/day)
		}
		return checkCertificate.found(OK, "valid for %s, issued by %q, %d days left", b.url.Host, c.shown.Issuer, left/day)
	}

	if cert := outOfDate(c); cert != nil {
		return checkCertificate.found(Failed, "%s: renew it, unless this device's clock is wrong", validity(cert, c.trust.Now()))
	} else if skipped := connection.SkippedCA(b.cfg.CAFile, c.err); skipped != nil {
		return checkCertificate.found(Failed, "%s; %v", c.why, skipped)
	}
	return checkCertificate.found(Failed, "%s", c.why)
}

// outOfDate returns the certificate whose dates failed the handshake, if any did.
func outOfDate(c contact) *x509.Certificate {
	if e, ok := errors.AsType[x509.CertificateInvalidError](c.err); ok && e.Reason == x509.Expired {
		return e.Cert
	}
	return nil
}

// validity says on which side of a certificate's dates now falls, or is empty if within.
func validity(cert *x509.Certificate, now time.Time) string {
	switch {
	case now.After(cert.NotAfter):
		return "expired on " + date(cert.NotAfter)
	case now.Before(cert.NotBefore):
		return "not valid until " + date(cert.NotBefore)
	}
	return ""
}

// judgeClock has only the kernel's word and the certificates' dates to go by.
func judgeClock(c contact, now time.Time) Finding {
	const fix = "turn on a time service (timedatectl set-ntp true)"
	reads := date(now)
	switch {
	case !clock.Plausible(now):
		return checkClock.found(Warning, "%s is long past: %s", reads, fix)
	case c.verified != nil && c.trust.Guess.After(now):
		return checkClock.found(Warning, "%s is behind, since the server's certificate starts on %s: %s", reads, date(c.trust.Guess), fix)
	case clock.Synced():
		return checkClock.found(OK, "%s, set by a time service", reads)
	case outOfDate(c) != nil:
		return checkClock.found(Warning, "%s is outside the certificate's dates: if that is not the time, %s", reads, fix)
	}
	return checkClock.found(OK, "%s is plausible, though no time service vouches for it", reads)
}

func date(t time.Time) string { return t.UTC().Format("2006-01-02 15:04 UTC") }
