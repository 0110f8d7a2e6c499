// Package reach is how a client gets to a broker: its URL, its name, the sockets,
// TLS, and what a failure on the way means. The SDK and the doctor share it, so that
// the doctor tries the way that the device will.
package reach

import (
	"cmp"
	"errors"
	"fmt"
	"net"
	"net/url"
	"strconv"
	"strings"

	"example.com/dormouse/internal/packet"
)

// Kind is what carries a connection.
type Kind string

// The kinds of connection.
const (
	QUIC Kind = "quic"
	TLS  Kind = "tls"
	TCP  Kind = "tcp"
	WSS  Kind = "wss"
	WS   Kind = "ws"
	Unix Kind = "unix"
)

// Encrypted reports whether TLS is part of it.
func (k Kind) Encrypted() bool { return k == QUIC || k == TLS || k == WSS }

// WebSocket reports whether one is part of it.
func (k Kind) WebSocket() bool { return k == WS || k == WSS }

// schemes has each kind's usual port and its spellings, ours first.
var schemes = [...]struct {
	kind        Kind
	port, names string
}{
	{QUIC, packet.DefaultPort, "quic quics mqtt-quic"},
	{TLS, "8883", "mqtts ssl tls tcps mqtt+ssl"},
	{TCP, "1883", "mqtt tcp"},
	{WSS, "443", "wss"},
	{WS, "80", "ws"},
	{Unix, "", "unix"},
}

// A Broker is one broker URL.
type Broker struct {
	Kind  Kind
	Host  string // a name, or an address with any zone
	Port  uint16
	Path  string // of a WebSocket, escaped, or of a Unix socket
	Query string // of a WebSocket, with its "?". It may hold a token
}

const maxBrokers = 16

// ParseAll reads the URLs of one session.
func ParseAll(urls []string) ([]Broker, error) {
	if len(urls) == 0 || len(urls) > maxBrokers {
		return nil, fmt.Errorf("%d brokers: give 1 to %d, such as quic://gateway.example", len(urls), maxBrokers)
	}
	brokers := make([]Broker, len(urls))
	for i, raw := range urls {
		var err error
		if brokers[i], err = Parse(raw); err != nil {
			return nil, err
		}
	}
	return brokers, nil
}

// Parse reads a URL. No error quotes a part that may be a secret.
func Parse(whole string) (b Broker, err error) {
	raw, query, _ := strings.Cut(whole, "?")
	isWebSocket := strings.HasPrefix(strings.ToLower(raw), "ws")
	if strings.Contains(raw, "@") || strings.Contains(query, "@") && (!isWebSocket || strings.Count(raw, "/") < 3) {
		return b, errors.New("a broker URL holds no credentials: give the user name and password separately")
	}
	u, err := url.Parse(EscapeZone(raw))
	if err == nil && u.Scheme == "unix" && u.Host+u.Path != "" && query == "" {
		return Broker{Kind: Unix, Path: u.Host + u.Path}, nil
	}
	if err != nil || u.Hostname() == "" || !isWebSocket && (strings.Trim(u.Path, "/") != "" || query != "") {
		return b, fmt.Errorf("broker %q: write it as quic://HOST or quic://HOST:PORT, with an IPv6 address in brackets", raw)
	}
	var port string
	for _, s := range schemes[:len(schemes)-1] {
		if strings.Contains(" "+s.names+" ", " "+u.Scheme+" ") {
			b.Kind, port = s.kind, cmp.Or(u.Port(), s.port)
		}
	}
	if b.Kind == "" {
		return b, fmt.Errorf("broker %q: the scheme must be quic://, mqtts://, mqtt://, wss://, ws:// or unix://", raw)
	}
	n, err := strconv.ParseUint(port, 10, 16)
	if err != nil || n == 0 {
		return b, fmt.Errorf("broker %q: the port must be 1 to 65535", raw)
	}
	name, _, _ := strings.Cut(u.Hostname(), "%")
	b.Host, b.Port = strings.ToLower(name)+u.Hostname()[len(name):], uint16(n) // capitals count in a zone
	if b.Kind.WebSocket() {
		b.Path, b.Query = cmp.Or(u.EscapedPath(), "/"), whole[len(raw):]
	}
	return b, nil
}

// EscapeZone turns [fe80::1%eth0], as people write it, into what a URL demands.
func EscapeZone(raw string) string {
	before, _, bracketed := strings.Cut(raw, "]")
	if bracketed && !strings.Contains(before, "%25") {
		return strings.Replace(before, "%", "%25", 1) + raw[len(before):]
	}
	return raw
}

// String returns the URL, less any query, in the one spelling under which it is remembered.
func (b Broker) String() string {
	for _, s := range schemes[:len(schemes)-1] {
		if s.kind == b.Kind {
			scheme, _, _ := strings.Cut(s.names, " ")
			return scheme + "://" + b.HostPort() + b.Path
		}
	}
	return "unix://" + b.Path
}

// HostPort returns the address to dial.
func (b Broker) HostPort() string { return net.JoinHostPort(b.Host, strconv.Itoa(int(b.Port))) }

// ServerName returns the name that its certificate must have.
func (b Broker) ServerName() string {
	name, _, _ := strings.Cut(b.Host, "%")
	return name
}

// Over returns the same host and port, with another kind of connection.
func (b Broker) Over(k Kind) Broker {
	b.Kind = k
	return b
}
