package config

import (
	"errors"
	"math"
	"net/url"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/pelletier/go-toml/v2/unstable"

	"example.com/dormouse/cmd/dormouse/internal/connection"
	"example.com/dormouse/internal/clock/schedule"
	"example.com/dormouse/sdk"
	"example.com/dormouse/sdk/websocket"
)

func (l *loader) broker(t *table) {
	defer t.close()
	c := &l.Client
	t.require("url")
	c.Brokers = t.strings("url", `text such as "quic://gateway", or a list of such`)
	l.Timeout = t.duration("timeout", schedule.Patience, 100*time.Millisecond, time.Hour)
	l.Patient = !t.has("timeout")
	l.route(t)
	l.trust(t)
	l.login(t)
	l.protocol(t)
	l.will(t)

	check(t, "url", sdk.Config{Brokers: c.Brokers})
	if len(*t.problems) == 0 { // what is left is how the settings go together
		check(t, "url", *c)
	}
}

// check has the SDK judge a few settings, so that each mistake has its line.
func check(t *table, key string, part sdk.Config) {
	if part.MemoryOnly, part.StateDir, part.WebSocket = true, "", websocket.Upgrade; part.Brokers == nil {
		part.Brokers = []string{"quic://localhost"}
	}
	t.fail(key, part.Check())
}

func (l *loader) route(t *table) {
	proxy := t.string("proxy", "")
	u, err := url.Parse(proxy)
	if err != nil { // which SetRoute explains
		u = new(url.URL)
	}
	if _, written := u.User.Password(); written {
		t.failf("proxy", "put the proxy's password in a file of its own, and name that with proxy_password_file")
	}
	t.fail("proxy", connection.SetRoute(&l.Client, proxy))
	l.secret(t, "proxy_password_file", func(path string) error {
		if u.User == nil {
			return errors.New(`a proxy's password needs a proxy with a user, such as "http://barn@proxy:3128"`)
		}
		return connection.SetProxyPassword(&l.Client, *u, path)
	})
	l.Client.Bind = t.string("bind", "")
	check(t, "bind", sdk.Config{Bind: l.Client.Bind})
}

func (l *loader) trust(t *table) {
	c := &l.Client
	c.CAFile, c.PostQuantum = l.path(t, "ca_file"), t.bool("post_quantum", false)
	before := len(*t.problems)
	check(t, "ca_file", sdk.Config{CAFile: c.CAFile})
	if err := connection.TrustAlso(c, l.path(t, "ca_path"), t.bool("system_cas", false)); len(*t.problems) == before {
		t.fail("ca_path", err)
	}
	for _, pin := range t.strings("pin", `a certificate's file or "sha256//DIGEST", or a list of such`) {
		if !connection.IsDigest(pin) && !filepath.IsAbs(pin) {
			pin = filepath.Join(l.dir, pin)
		}
		t.fail("pin", connection.AddPin(c, pin))
	}
	t.fail("tls_alpn", connection.SetALPN(c, t.string("tls_alpn", "")))
	t.fail("tls_version", connection.SetLeastTLS(c, t.string("tls_version", "")))
	t.fail("ciphers", connection.SetCiphers(c, t.string("ciphers", "")))
}

func (l *loader) login(t *table) {
	c := &l.Client
	c.Username, c.ClientID = t.string("username", ""), t.string("client_id", "")
	check(t, "client_id", sdk.Config{ClientID: c.ClientID})
	l.secret(t, "password_file", func(path string) error { return connection.SetPasswordFile(c, path) })
	check(t, either(t, "username", "password_file"), sdk.Config{Username: c.Username, Password: c.Password})

	certFile := l.path(t, "cert_file")
	if certFile != "" && !t.has("key_file") {
		t.failf("cert_file", "a client certificate and its key go together: give both files")
	}
	if keyFile := l.path(t, "key_file"); keyFile != "" {
		var err error
		c.Certificate, err = sdk.LoadCertificate(certFile, keyFile)
		t.fail(either(t, "cert_file", "key_file"), hide(err, keyFile, "key_file"))
	}

	auth := connection.OneStep{Method: t.string("auth_method", "")}
	l.secret(t, "auth_data_file", func(path string) (err error) {
		auth.File, err = connection.Secret(path)
		return err
	})
	if auth.Method != "" {
		c.Authenticator = auth
	} else if t.has("auth_data_file") {
		t.require("auth_method")
	}
}

// secret reads the file that a key names, if it is there.
func (l *loader) secret(t *table, key string, read func(path string) error) {
	path := l.path(t, key)
	if path == "" {
		return
	}
	if err := read(path); err != nil {
		t.failf(key, "%v (%s names a file, counted from this one's folder)", hide(err, path, key), key)
	}
}

// hide keeps a path out of an error, since people paste the secret itself where its
// file's name belongs.
func hide(err error, path, key string) error {
	if err == nil {
		return nil
	}
	return errors.New(strings.NewReplacer(path, key, strings.Trim(strconv.Quote(path), `"`), key).Replace(err.Error()))
}

func (l *loader) protocol(t *table) {
	const longest = math.MaxUint32 * time.Second
	c := &l.Client
	c.EarlyData = sdk.EarlyData(t.choose("early_data", "auto", "auto", "always", "never"))
	if c.KeepAlive = t.duration("keep_alive", time.Minute, 0, math.MaxUint16*time.Second); c.KeepAlive == 0 {
		c.KeepAlive = -1
	} else if c.Budget.Bytes > 0 && !t.has("keep_alive") {
		c.KeepAlive = 0 // the SDK's default
	} else if c.KeepAlive < time.Second {
		t.failf("keep_alive", `keep_alive must be "1s" or more, or "0s" for none`)
	}
	c.Version = parsed(t, "protocol_version", `"5" or "3.1.1"`, 0, func(v *value) (sdk.Version, bool) {
		return connection.Versions[v.text], connection.Versions[v.text] != 0
	}, unstable.String, unstable.Integer)
	c.Linger = t.duration("linger", 0, time.Millisecond, time.Minute)
	c.CleanSession, c.NoCompression = t.bool("clean_session", false), !t.bool("compression", true)
	c.SessionExpiry = t.duration("session_expiry", 0, time.Second, longest)
	c.Streams, c.MaxInFlight = t.int("streams", 0, 1, 16), t.int("max_inflight", 0, 1, math.MaxUint16)
	c.MaxPacketSize = int(t.size("max_packet", 128, 16<<20))
	c.Properties.ReceiveMaximum = uint16(t.int("receive_maximum", 0, 1, math.MaxUint16))
	c.Properties.WillDelay = t.duration("will_delay", 0, 0, longest)
	if v := t.get("properties", `a table such as { site = "barn" }`, unstable.Table); v != nil {
		for _, p := range v.children {
			c.Properties.Connect = append(c.Properties.Connect, sdk.Property{Name: p.key, Value: t.inner(v, "properties").string(p.key, "")})
		}
	}
	for _, key := range []string{"receive_maximum", "will_delay", "properties"} {
		if c.Version == sdk.MQTT311 && t.has(key) {
			t.failf(key, "%s needs MQTT 5: remove it, or protocol_version", key)
		}
	}
}

func (l *loader) will(t *table) {
	m := sdk.Message{Topic: topic(t, "will_topic", ""), QoS: uint8(t.int("will_qos", 0, 0, 2)), Retain: t.bool("will_retain", false)}
	will, birth := m, m
	will.Payload, birth.Payload = []byte(t.string("will_payload", "")), []byte(t.string("birth", ""))
	if m.Topic == "" {
		if slices.ContainsFunc([]string{"will_payload", "will_qos", "will_retain", "birth"}, t.has) {
			t.require("will_topic")
		}
		return
	}
	l.claim(t, "will_topic", "topic", m.Topic)
	if l.Client.Will = &will; t.has("birth") {
		l.Client.Birth = &birth
	}
}

func either(t *table, key, other string) string {
	if t.has(key) {
		return key
	}
	return other
}
