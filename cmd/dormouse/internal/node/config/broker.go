package config

import (
	"math"
	"strconv"
	"strings"
	"time"

	"example.com/dormouse/internal/textfile"
	"example.com/dormouse/sdk"
)

func (l *loader) broker(t *table) {
	defer t.close()
	c := &l.Client
	t.require("url")
	c.Brokers = urls(t)
	c.CAFile = l.path(t, "ca_file")
	certFile, keyFile := l.path(t, "cert_file"), l.path(t, "key_file")
	c.Username, c.ClientID = t.string("username", ""), t.string("client_id", "")
	c.EarlyData = choose(t, "early_data", sdk.EarlyAuto, sdk.EarlyAuto, sdk.EarlyAlways, sdk.EarlyNever)
	l.Timeout = t.duration("timeout", 15*time.Second, 100*time.Millisecond, time.Hour)
	l.Patient = !t.has("timeout")
	c.KeepAlive = t.duration("keep_alive", 0, time.Second, math.MaxUint16*time.Second)

	passwordFile := l.path(t, "password_file")
	// People paste the secret itself where its file's name belongs.
	hide := strings.NewReplacer(append(hiding(passwordFile, "password_file"), hiding(keyFile, "key_file")...)...)
	if passwordFile != "" {
		password, err := textfile.Password(passwordFile)
		if err != nil {
			t.failf("password_file", "%s (password_file names a file, counted from this one's folder)", hide.Replace(err.Error()))
		}
		c.Password = string(password)
	}

	// The SDK judges the settings a few at a time, so that each has its line.
	check := func(key string, part sdk.Config) {
		if part.MemoryOnly = true; part.Brokers == nil {
			part.Brokers = []string{"quic://localhost"}
		}
		if err := part.Check(); err != nil {
			t.failf(key, "%s", hide.Replace(err.Error()))
		}
	}
	check("url", sdk.Config{Brokers: c.Brokers})
	check("client_id", sdk.Config{ClientID: c.ClientID})
	check("ca_file", sdk.Config{CAFile: c.CAFile})
	if certFile != "" || keyFile != "" {
		var err error
		if c.Certificate, err = sdk.LoadCertificate(certFile, keyFile); err != nil {
			t.failf(either(t, "cert_file", "key_file"), "%s", hide.Replace(err.Error()))
		}
	}
	check(either(t, "username", "password_file"), sdk.Config{Username: c.Username, Password: c.Password})
}

func hiding(path, key string) []string {
	if path == "" {
		return nil
	}
	quoted := strings.Trim(strconv.Quote(path), `"`)
	return []string{path, key, quoted, key}
}

func either(t *table, key, other string) string {
	if t.has(key) {
		return key
	}
	return other
}

func urls(t *table) []string {
	const want = `text such as "quic://gateway", or a list of such`
	all := t.strings("url", want)
	if strings.Contains(strings.Join(all, ""), "?") { // not quoted, since a query may hold a token
		t.failf("url", "url must be %s, with no query", want)
		return nil
	}
	return all
}
