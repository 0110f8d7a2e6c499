package doctor

import (
	"crypto/x509"
	"errors"
	"slices"
	"time"

	"example.com/dormouse/internal/clock"
	"example.com/dormouse/sdk"
)

const (
	day         = 24 * time.Hour
	renewWithin = 14 * day
)

func (b *broker) judgeCertificate(c contact) Finding {
	if b.transport == sdk.TCP {
		return checkCertificate.found(NotRun, "mqtt:// is not encrypted")
	} else if c.shown == nil {
		return checkCertificate.found(NotRun, "needs an answer from the server")
	}
	if c.verified != nil {
		first := slices.MinFunc(c.verified, func(a, b *x509.Certificate) int { return a.NotAfter.Compare(b.NotAfter) })
		left := first.NotAfter.Sub(c.now())
		if left < renewWithin {
			return checkCertificate.found(Warning, "%q expires on %s, days left: %d; renew it", first.Subject, date(first.NotAfter), left/day)
		}
		return checkCertificate.found(OK, "valid for %s, issued by %q, %d days left", b.host, c.shown.Issuer, left/day)
	}

	if _, ok := errors.AsType[x509.UnknownAuthorityError](c.err); ok {
		return checkCertificate.found(Failed, "unknown CA %q: give its file with --cafile; a gateway keeps it as ca.pem in its state folder", c.shown.Issuer)
	}
	if _, ok := errors.AsType[x509.HostnameError](c.err); ok {
		names := slices.Clone(c.shown.DNSNames)
		for _, ip := range c.shown.IPAddresses {
			names = append(names, ip.String())
		}
		return checkCertificate.found(Failed, "wrong host name: it is for %q, not %q; use one of those, or add the name with the gateway's --host", names, b.host)
	}
	if cert := outOfDate(c); cert != nil {
		return checkCertificate.found(Failed, "%s: renew it, unless this device's clock is wrong", validity(cert, c.now()))
	}
	return checkCertificate.found(Failed, "%v: give the server another certificate", c.err)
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
	case !c.notYet.IsZero() && c.verified != nil:
		return checkClock.found(Warning, "%s is behind, since the server's certificate starts on %s: %s", reads, date(c.notYet), fix)
	case clock.Synced():
		return checkClock.found(OK, "%s, set by a time service", reads)
	case outOfDate(c) != nil:
		return checkClock.found(Warning, "%s is outside the certificate's dates: if that is not the time, %s", reads, fix)
	}
	return checkClock.found(OK, "%s is plausible, though no time service vouches for it", reads)
}

func date(t time.Time) string { return t.UTC().Format("2006-01-02 15:04 UTC") }
