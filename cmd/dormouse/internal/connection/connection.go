// Package connection turns the settings that flags and a node's file have in common
// into the SDK's. Errors name neither a flag nor a key: that is for the caller.
package connection

import (
	"cmp"
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"net/url"
	"os"
	"slices"
	"strings"

	"example.com/dormouse/internal/reach"
	"example.com/dormouse/internal/statefile"
	"example.com/dormouse/internal/textfile"
	"example.com/dormouse/sdk"
	"example.com/dormouse/sdk/proxy"
	"example.com/dormouse/sdk/websocket"
)

// Versions has the names of each version of MQTT.
var Versions = map[string]sdk.Version{
	"5": sdk.MQTT5, "mqttv5": sdk.MQTT5, "311": sdk.MQTT311, "mqttv311": sdk.MQTT311, "3.1.1": sdk.MQTT311,
}

// SetRoute allows WebSockets, and goes through a proxy: the one given, or else the environment's.
func SetRoute(cfg *sdk.Config, proxyURL string) (err error) {
	cfg.WebSocket = websocket.Upgrade
	if cfg.Proxy = proxy.FromEnvironment(); proxyURL != "" {
		cfg.Proxy, err = proxy.URL(proxyURL)
	}
	return err
}

// SetProxyPassword has each connection give a proxy the password that a file has by then.
func SetProxyPassword(cfg *sdk.Config, u url.URL, path string) error {
	password, err := Secret(path)
	without := cfg.Proxy
	cfg.Proxy = func(broker string, direct sdk.DialFunc) sdk.DialFunc {
		current, _ := password() // the last good one serves
		u := u
		u.User = url.UserPassword(u.User.Username(), string(current))
		if with, err := proxy.URL(u.String()); err == nil {
			return with(broker, direct)
		} else if without != nil {
			return without(broker, direct)
		}
		return nil
	}
	return err
}

// SetBind takes an interface, an address or, as Mosquitto's clients do, a name for one.
// Any other name may be an interface that has yet to appear.
func SetBind(cfg *sdk.Config, to string) {
	cfg.Bind = to
	if _, err := netip.ParseAddr(to); err == nil || to == "" {
		return
	}
	if _, err := net.InterfaceByName(to); err == nil {
		return
	}
	if own, _ := os.Hostname(); to == "localhost" || to == own || strings.Contains(to, ".") {
		if addrs, err := new(reach.Network).Lookup(context.Background(), "ip4", to); err == nil {
			cfg.Bind = addrs[0].Unmap().String()
		}
	}
}

func tlsOf(cfg *sdk.Config) *tls.Config {
	cfg.TLS = cmp.Or(cfg.TLS, new(tls.Config))
	return cfg.TLS
}

// TrustAlso adds the CAs in a folder, and the system's if asked, to any of cfg.CAFile.
func TrustAlso(cfg *sdk.Config, folder string, system bool) (err error) {
	if folder == "" && !system {
		return nil
	}
	paths := slices.DeleteFunc([]string{cfg.CAFile, folder}, func(path string) bool { return path == "" })
	first, current, err := statefile.Follow(func() (pool *x509.CertPool, err error) {
		if pool = x509.NewCertPool(); system {
			pool, err = x509.SystemCertPool()
		}
		for i := 0; i < len(paths) && err == nil; i++ {
			err = textfile.AddCerts(pool, paths[i])
		}
		return pool, err
	}, paths...)
	if err != nil {
		return err
	}
	tlsOf(cfg).RootCAs, cfg.CAFile = first, ""
	cfg.Recovery.Reload = func(t *tls.Config) (err error) {
		t.RootCAs, err = current()
		return err
	}
	return nil
}

// SkippedCA returns why a certificate in a file of CAs is not trusted, if a dial's
// failure is an unknown CA, which may be that one. It does not read a pipe again.
func SkippedCA(path string, failure error) error {
	_, unknown := errors.AsType[x509.UnknownAuthorityError](failure)
	if info, err := os.Stat(path); unknown && err == nil && info.Mode().IsRegular() {
		if _, err := textfile.Certificates(path); err != nil {
			return fmt.Errorf("a CA was skipped: %w", err)
		}
	}
	return nil
}

// AddPin takes a key's digest, or the file of a certificate that has the key.
func AddPin(cfg *sdk.Config, pin string) error {
	if !IsDigest(pin) {
		certs, err := textfile.Certificates(pin)
		if err != nil {
			return fmt.Errorf("give the broker's certificate, or sha256// and its key's digest: %w", err)
		}
		pin = reach.PinOf(certs[0])
	}
	cfg.Pins = append(cfg.Pins, pin)
	return reach.CheckPins(cfg.Pins)
}

// IsDigest reports whether a pin is one, and so no file.
func IsDigest(pin string) bool { return strings.HasPrefix(pin, "sha256/") }

// SetALPN names the protocol for TLS over TCP.
func SetALPN(cfg *sdk.Config, protocol string) error {
	if len(protocol) > 255 {
		return errors.New("the protocol's name is over 255 bytes")
	} else if protocol != "" {
		tlsOf(cfg).NextProtos = []string{protocol}
	}
	return nil
}

// SetLeastTLS takes the oldest version to accept. None before 1.2 ever is.
func SetLeastTLS(cfg *sdk.Config, version string) error {
	switch strings.TrimPrefix(strings.ToLower(version), "tlsv") {
	case "":
	case "1.1", "1.2":
		tlsOf(cfg).MinVersion = tls.VersionTLS12
	case "1.3":
		tlsOf(cfg).MinVersion = tls.VersionTLS13
	default:
		return fmt.Errorf("%.20q is no version of TLS: use tlsv1.2 or tlsv1.3", version)
	}
	return nil
}

var suites = map[string]uint16{
	"ECDHE-ECDSA-AES128-GCM-SHA256": tls.TLS_ECDHE_ECDSA_WITH_AES_128_GCM_SHA256,
	"ECDHE-ECDSA-AES256-GCM-SHA384": tls.TLS_ECDHE_ECDSA_WITH_AES_256_GCM_SHA384,
	"ECDHE-ECDSA-CHACHA20-POLY1305": tls.TLS_ECDHE_ECDSA_WITH_CHACHA20_POLY1305_SHA256,
	"ECDHE-RSA-AES128-GCM-SHA256":   tls.TLS_ECDHE_RSA_WITH_AES_128_GCM_SHA256,
	"ECDHE-RSA-AES256-GCM-SHA384":   tls.TLS_ECDHE_RSA_WITH_AES_256_GCM_SHA384,
	"ECDHE-RSA-CHACHA20-POLY1305":   tls.TLS_ECDHE_RSA_WITH_CHACHA20_POLY1305_SHA256,
}

// SetCiphers limits TLS 1.2 to the strong suites in a list of OpenSSL's.
func SetCiphers(cfg *sdk.Config, list string) error {
	if list == "" {
		return nil
	}
	t := tlsOf(cfg)
	for name := range strings.FieldsFuncSeq(list, func(r rune) bool { return strings.ContainsRune(":, ", r) }) {
		if id, ok := suites[name]; ok {
			t.CipherSuites = append(t.CipherSuites, id)
		}
	}
	if t.CipherSuites == nil {
		return errors.New("it names no suite with ECDHE and GCM or ChaCha20, and keywords such as HIGH are OpenSSL's own: leave it out, or name one such as ECDHE-RSA-AES128-GCM-SHA256")
	}
	return nil
}

// SetPasswordFile has each connection read the file anew, since a token may have been
// replaced. It is read now too, and only now if it is a pipe.
func SetPasswordFile(cfg *sdk.Config, path string) error {
	password, err := textfile.Password(path)
	if info, statErr := os.Stat(path); err != nil || statErr != nil || !info.Mode().IsRegular() || cfg.Username == "" {
		cfg.Password = string(password)
		return err
	}
	cfg.Credentials = func(context.Context) (sdk.Credentials, error) {
		password, err := textfile.Password(path)
		return sdk.Credentials{Password: string(password)}, err
	}
	return nil
}

// Password returns the one that the next connection would use.
func Password(cfg sdk.Config) string {
	if cfg.Credentials == nil {
		return cfg.Password
	}
	c, _ := cfg.Credentials(context.Background()) // that connection reports it
	return c.Password
}

// OneStep is enhanced authentication in which the broker asks for nothing more.
type OneStep struct {
	Method string
	Data   []byte
	File   func() ([]byte, error) // unless nil, it has the data
}

// Secret reads the first line of a file now, and returns a function that follows it.
func Secret(path string) (func() ([]byte, error), error) {
	_, current, err := statefile.Follow(func() ([]byte, error) { return textfile.Password(path) }, path)
	return current, err
}

// Start implements [sdk.Authenticator].
func (a OneStep) Start(context.Context) (string, []byte, error) {
	if a.File != nil {
		a.Data, _ = a.File() // the last good data serves
	}
	return a.Method, a.Data, nil
}

// Next implements [sdk.Authenticator].
func (a OneStep) Next(_ context.Context, _ []byte, more bool) ([]byte, error) {
	if more {
		return nil, fmt.Errorf("the broker sent a challenge, which takes a program with an sdk.Authenticator to answer (%w)", sdk.ErrDenied)
	}
	return nil, nil
}
