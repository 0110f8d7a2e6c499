package gateway

import (
	"crypto/tls"
	"fmt"
	"net"
	"net/netip"
	"os"
	"regexp"

	"example.com/dormouse/internal/gateway/authority"
	"example.com/dormouse/internal/textfile"
)

// serverTLS returns the settings that QUIC and TCP share.
func (g *Gateway) serverTLS(listen netip.Addr) (*tls.Config, error) {
	ca, err := authority.Open(g.cfg.StateDir, g.cfg.Now)
	if err != nil {
		return nil, err
	}
	g.caFile = ca.File()
	conf := &tls.Config{MinVersion: tls.VersionTLS12, Time: g.cfg.Now}

	if g.cfg.Auth == AuthCert {
		conf.ClientAuth, conf.ClientCAs = tls.RequireAndVerifyClientCert, ca.Pool()
		if g.cfg.ClientCAFile != "" {
			if conf.ClientCAs, err = textfile.CertPool(g.cfg.ClientCAFile); err != nil {
				return nil, fmt.Errorf("--client-ca: %w", err)
			}
		}
	}

	if g.cfg.CertFile != "" {
		pair, err := textfile.KeyPair(g.cfg.CertFile, g.cfg.KeyFile)
		if err != nil {
			return nil, fmt.Errorf("--cert and --key: %w", err)
		}
		conf.Certificates = []tls.Certificate{pair}
		return conf, nil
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
