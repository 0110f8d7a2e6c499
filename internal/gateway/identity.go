package gateway

import (
	"cmp"
	"crypto/tls"
	"errors"
	"fmt"
	"math"
	"net"
	"net/netip"
	"os"
	"regexp"

	"example.com/dormouse/internal/gateway/authority"
	"example.com/dormouse/internal/gateway/devices"
	"example.com/dormouse/internal/textfile"
)

// serverTLS returns the settings that QUIC and TCP share.
func (g *Gateway) serverTLS(listen netip.Addr) (*tls.Config, error) {
	ca, err := authority.Open(g.cfg.StateDir, g.cfg.Now)
	if err != nil {
		return nil, err
	}
	g.caFile = ca.File()
	if g.relay.ReplyKey, err = ca.Secret("dormouse reply seals 1"); err != nil {
		return nil, err
	}
	conf := &tls.Config{MinVersion: tls.VersionTLS12, Time: g.cfg.Now}

	if g.cfg.Auth == AuthCert {
		if err := g.openGate(); err != nil {
			return nil, err
		}
	}

	if g.cfg.CertFile != "" {
		conf.GetCertificate = func(*tls.ClientHelloInfo) (*tls.Certificate, error) { return g.certificate.Load(), nil }
		return conf, g.follow("certificate", g.loadCertificate, g.cfg.CertFile, g.cfg.KeyFile)
	}
	server, err := ca.Server(g.certificateNames(listen))
	if err != nil {
		return nil, err
	}
	conf.GetCertificate = func(*tls.ClientHelloInfo) (*tls.Certificate, error) {
		cert, err := server.Certificate()
		if err != nil {
			g.cfg.Logger.Error("cannot renew the certificate", "error", err)
		}
		return cert, nil
	}
	return conf, nil
}

func (g *Gateway) openGate() (err error) {
	if g.cfg.UpstreamPasswordFile != "" {
		if err := g.follow("password for the broker", g.loadPassword, g.cfg.UpstreamPasswordFile); err != nil {
			return err
		}
	}
	g.gate, err = devices.NewGate(g.cfg.StateDir, cmp.Or(g.cfg.ClientCAFile, g.caFile), g.cfg.Now)
	if err != nil {
		return err
	}
	return g.follow("revocations", g.gate.Refresh, g.gate.File())
}

func (g *Gateway) loadPassword() error {
	password, err := textfile.Password(g.cfg.UpstreamPasswordFile)
	if err != nil {
		return fmt.Errorf("--upstream-password-file: %w", err)
	} else if len(password) > math.MaxUint16 {
		return errors.New("--upstream-password-file: MQTT allows a password of at most 65,535 bytes")
	}
	g.relay.Password.Store(&password)
	return nil
}

func (g *Gateway) loadCertificate() error {
	pair, err := textfile.KeyPair(g.cfg.CertFile, g.cfg.KeyFile)
	if err != nil {
		return fmt.Errorf("--cert and --key: %w", err)
	}
	g.certificate.Store(&pair)
	return nil
}

// certificateNames returns what a device might call this machine.
func (g *Gateway) certificateNames(listen netip.Addr) []string {
	names := append([]string{"localhost", "127.0.0.1", "::1"}, g.cfg.Hosts...)
	if name, err := os.Hostname(); err == nil && validHost(name) {
		names = append(names, name)
	}
	if name, _, err := net.SplitHostPort(g.cfg.Listen); err == nil && hostName.MatchString(name) && net.ParseIP(name) == nil {
		names = append(names, name)
	}
	return append(names, reachable(listen)...)
}

// reachable returns the addresses that reach a socket bound to listen.
func reachable(listen netip.Addr) []string {
	if !listen.IsUnspecified() {
		return []string{listen.WithZone("").String()}
	}
	var found []string
	addrs, _ := net.InterfaceAddrs() // without them, the names still work
	for _, addr := range addrs {
		if network, ok := addr.(*net.IPNet); ok && network.IP.IsGlobalUnicast() {
			found = append(found, network.IP.String())
		}
	}
	return found
}

var hostName = regexp.MustCompile(`^[\w-]{1,63}(\.[\w-]{1,63})*$`)

func validHost(host string) bool {
	return net.ParseIP(host) != nil || len(host) <= 253 && hostName.MatchString(host)
}
