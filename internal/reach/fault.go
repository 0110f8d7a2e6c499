package reach

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"net"
	"slices"
	"strings"
	"syscall"
	"time"

	"example.com/dormouse/internal/textfile"
)

// A Fault is a way in which a route can fail.
type Fault uint8

// The faults. With the last two, the server did answer in TLS.
const (
	Other    Fault = iota // the error speaks for itself
	Silent                // nothing came back in time
	Closed                // nothing listens there
	NotTLS                // what listens speaks something else
	BrokeOff              // one side would not go on with the handshake
	Refused               // one side refused the other's certificate
)

// Diagnose sorts the failure of a dial with the settings conf, and gives its cause and its fix.
func (r *Route) Diagnose(conf *tls.Config, err error) (Fault, string) {
	if why := Refusal(err); why != "" {
		return Refused, why
	}
	where, text := r.Where(), err.Error()
	_, notTLS := errors.AsType[tls.RecordHeaderError](err)
	switch {
	case IsSilence(err) && r.Over == QUIC:
		return Silent, fmt.Sprintf("no answer over UDP from %s (check that the gateway runs there, and that firewalls pass UDP port %d)", where, r.Broker.Port)
	case IsSilence(err):
		return Silent, "no answer over TCP from " + where
	case r.Over == Unix:
		return Closed, text + ": check the socket's path and permissions, and that the broker runs"
	case errors.Is(err, syscall.ECONNREFUSED) && r.Broker.Kind == QUIC:
		return Closed, "nothing listens on TCP at " + where + " (a broker with no gateway needs mqtt:// or mqtts://)"
	case errors.Is(err, syscall.ECONNREFUSED):
		return Closed, "nothing listens on TCP at " + where
	case (r.Over == TLS || r.Over == WSS) && (notTLS || errors.Is(err, io.EOF) || IsReset(err)):
		plain := r.Broker.Over(TCP)
		if r.Over == WSS {
			plain.Kind = WS
		}
		return NotTLS, fmt.Sprintf("%s does not answer in TLS (%s): a plain broker needs mqtt:// or ws://, so check the port or use %v", where, text, plain)
	case IsAlert(err) && r.Over == QUIC:
		return BrokeOff, fmt.Sprintf("%s answers QUIC, but will not carry MQTT (%s): check the port", where, text)
	case strings.Contains(text, "tls: "): // Go gives its own objections no type
		version := "1.2 or later with ECDHE, in cipher suites with GCM or ChaCha20 such as ECDHE-RSA-AES128-GCM-SHA256"
		if conf.MinVersion == tls.VersionTLS13 {
			version = "1.3, the least version that was asked for"
		}
		return BrokeOff, fmt.Sprintf("%s answers, but the handshake fails (%s): check that it offers TLS %s, that its key is not RSA-PSS, Ed448 or Brainpool, "+
			"which are unsupported, and whether it needs a client certificate or ALPN", where, text, version)
	}
	return Other, text
}

// IsSilence reports whether a wait ran out, or was given up.
func IsSilence(err error) bool {
	e, ok := errors.AsType[net.Error](err)
	return ok && e.Timeout() || errors.Is(err, context.Canceled)
}

// IsReset reports whether the server broke off a TCP connection.
func IsReset(err error) bool {
	return errors.Is(err, syscall.ECONNRESET) || errors.Is(err, syscall.EPIPE)
}

// IsAlert reports whether the server ended the connection with a TLS alert.
func IsAlert(err error) bool { return alertIn(err) != 0 }

// alertIn returns that alert, or 0. Over TCP, Go gives it only as words. QUIC has it in
// the error's code, plus 0x100 (RFC 9001, 4.8).
func alertIn(err error) tls.AlertError {
	if err == nil || !strings.Contains(err.Error(), "remote") {
		return 0
	}
	for a, text := tls.AlertError(255), err.Error(); a > 0; a-- {
		if strings.Contains(text, "remote error: "+a.Error()) || strings.Contains(text, fmt.Sprintf("CRYPTO_ERROR 0x1%02x (remote)", uint8(a))) {
			return a
		}
	}
	return 0
}

// Refusal explains why either side refused the other's certificate, and what to do. It
// returns "" for any other failure.
func Refusal(err error) string {
	switch a := alertIn(err); a {
	case 42, 43, 44, 45, 46, 48, 49, 116: // those about a certificate (RFC 8446, 6.2)
		return "the server refused this device's certificate (" + strings.TrimPrefix(a.Error(), "tls: ") +
			"): give a certificate and key that it issued or trusts, and append any intermediate CAs to the certificate's file; if it was revoked, enroll it again"
	}
	if e, ok := errors.AsType[x509.CertificateInvalidError](err); ok {
		if e.Reason != x509.Expired {
			return "the server's certificate is not valid: " + e.Error()
		}
		return fmt.Sprintf("the server's certificate is valid from %s to %s (%s): set this device's clock, or renew the certificate",
			e.Cert.NotBefore.Format(time.DateOnly), e.Cert.NotAfter.Format(time.DateOnly), e.Detail)
	}
	if e, ok := errors.AsType[PinError](err); ok {
		return e.Error()
	}
	if err != nil && strings.Contains(err.Error(), "parse certificate from server") { // Go gives this no type
		return "the server's certificate cannot be used: " + textfile.Remedy(err, "reissue it") + " (" + err.Error() + ")"
	}
	if e, ok := errors.AsType[x509.UnknownAuthorityError](err); ok {
		if strings.Contains(e.Error(), "insecure algorithm") {
			return "the server's certificate is signed with SHA-1 or MD5, which can be forged: sign it again with -sha256, or " + pinAdvice(e.Cert)
		}
		return fmt.Sprintf("unknown CA %q signed the server's certificate: give its file, as with --cafile; a gateway keeps it as ca.pem in its state folder", e.Cert.Issuer.CommonName)
	}
	e, ok := errors.AsType[x509.HostnameError](err)
	if !ok {
		return ""
	}
	names := slices.Clone(e.Certificate.DNSNames)
	for _, ip := range e.Certificate.IPAddresses {
		names = append(names, ip.String())
	}
	if len(names) > 0 {
		return fmt.Sprintf("wrong host name: the server's certificate is for %q, not %q: use one of those, add the name with the gateway's --host, or %s",
			names, e.Host, pinAdvice(e.Certificate))
	}
	kind := "DNS"
	if strings.Contains(e.Host, ":") || strings.Trim(e.Host, "0123456789.") == "" {
		kind = "IP"
	}
	return fmt.Sprintf("the server's certificate has no subjectAltName, and a common name (%q) does not count: make another on the broker with "+
		"\"openssl req -new -key server.key -subj /CN=broker | openssl x509 -req -CA ca.crt -CAkey ca.key -CAcreateserial -days 825 "+
		"-extfile <(echo subjectAltName=%s:%s) -out new.crt\", or %s",
		e.Certificate.Subject.CommonName, kind, e.Host, pinAdvice(e.Certificate))
}

func pinAdvice(cert *x509.Certificate) string {
	return "pin the broker's key, with --pin and a copy of its certificate; the key shown here is " + PinOf(cert)
}
