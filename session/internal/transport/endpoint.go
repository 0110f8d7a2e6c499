package transport

import (
	"errors"
	"fmt"
	"net"
	"net/url"
	"strconv"
	"strings"

	"example.com/dormouse/internal/packet"
)

// An endpoint is one broker URL.
type endpoint struct {
	transport Kind
	host      string
	port      uint16
}

var schemes = map[string]struct {
	transport Kind
	port      string
}{
	"quic":      {QUIC, packet.DefaultPort},
	"quics":     {QUIC, packet.DefaultPort},
	"mqtt-quic": {QUIC, packet.DefaultPort},
	"mqtts":     {TLS, "8883"},
	"mqtt":      {TCP, "1883"},
}

const maxBrokers = 16

func parseBrokers(urls []string) ([]endpoint, error) {
	if len(urls) == 0 || len(urls) > maxBrokers {
		return nil, fmt.Errorf("%d brokers: give 1 to %d, such as quic://gateway.example", len(urls), maxBrokers)
	}
	endpoints := make([]endpoint, len(urls))
	for i, raw := range urls {
		var err error
		if endpoints[i], err = parseBroker(raw); err != nil {
			return nil, err
		}
	}
	return endpoints, nil
}

func parseBroker(raw string) (endpoint, error) {
	if strings.Contains(raw, "@") { // first, so that no error quotes a password
		return endpoint{}, errors.New("a broker URL holds no credentials: give the user name and password separately")
	}
	u, err := url.Parse(raw)
	if err != nil || u.Hostname() == "" || strings.Trim(u.Path, "/") != "" || u.RawQuery != "" {
		return endpoint{}, fmt.Errorf("broker %q: write it as quic://HOST or quic://HOST:PORT, with an IPv6 address in brackets", raw)
	}
	scheme, ok := schemes[u.Scheme]
	if !ok {
		return endpoint{}, fmt.Errorf("broker %q: the scheme must be quic://, mqtts:// or mqtt://", raw)
	}
	if u.Port() != "" {
		scheme.port = u.Port()
	}
	port, err := strconv.ParseUint(scheme.port, 10, 16)
	if err != nil || port == 0 {
		return endpoint{}, fmt.Errorf("broker %q: the port must be 1 to 65535", raw)
	}
	return endpoint{scheme.transport, strings.ToLower(u.Hostname()), uint16(port)}, nil
}

// String returns the URL in the one spelling under which it is remembered.
func (e endpoint) String() string {
	scheme := map[Kind]string{QUIC: "quic://", TLS: "mqtts://", TCP: "mqtt://"}[e.transport]
	return scheme + net.JoinHostPort(e.host, strconv.Itoa(int(e.port)))
}

// CheckBrokers reports the first URL that cannot be dialled.
func CheckBrokers(urls []string) error {
	_, err := parseBrokers(urls)
	return err
}
