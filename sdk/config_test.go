package sdk_test

import (
	"context"
	"crypto/tls"
	"strings"
	"testing"
	"time"

	"example.com/dormouse/sdk"
)

// offline returns settings for a client that is never woken.
func offline() sdk.Config {
	return sdk.Config{Brokers: []string{"quic://127.0.0.1"}, MemoryOnly: true}
}

func TestAWrongSettingIsNamed(t *testing.T) {
	t.Parallel()
	broker := func(url string) func(*sdk.Config) { return func(c *sdk.Config) { c.Brokers = []string{url} } }
	for want, spoil := range map[string]func(*sdk.Config){
		"0 brokers":            func(c *sdk.Config) { c.Brokers = nil },
		"write it as":          broker("localhost:1883"),
		"the scheme must be":   broker("http://localhost"),
		"the port must be":     broker("quic://localhost:70000"),
		"holds no credentials": broker("quic://ann:secret@localhost"),
		"set StateDir":         func(c *sdk.Config) { c.MemoryOnly = false },
		"outbox limit":         func(c *sdk.Config) { c.OutboxBytes = -1 },
		"client id: it":        func(c *sdk.Config) { c.ClientID = "a\x00" },
		"user name: it":        func(c *sdk.Config) { c.Username = "\xff" },
		"needs a user name":    func(c *sdk.Config) { c.Password = "secret" },
		"missing.pem":          func(c *sdk.Config) { c.CAFile = "missing.pem" },
		"always verified":      func(c *sdk.Config) { c.TLS = &tls.Config{InsecureSkipVerify: true} },
		"MQTT version 3":       func(c *sdk.Config) { c.Version = 3 },
		"early data":           func(c *sdk.Config) { c.EarlyData = "sometimes" },
		"keep-alive":           func(c *sdk.Config) { c.KeepAlive = 24 * time.Hour },
		"cannot be negative":   func(c *sdk.Config) { c.SessionExpiry = -1 },
		"packet size limit":    func(c *sdk.Config) { c.MaxPacketSize = 1 },
		"17 streams":           func(c *sdk.Config) { c.Streams = 17 },
		"will: topic":          func(c *sdk.Config) { c.Will = &sdk.Message{Topic: "#"} },
	} {
		cfg := offline()
		spoil(&cfg)
		_, err := sdk.Open(t.Context(), cfg)
		if err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "secret") {
			t.Errorf("got error %v, want one that says %q and holds no secret", err, want)
		}
	}
}

func TestABadMessageIsRefusedWithItsBatch(t *testing.T) {
	t.Parallel()
	d := open(t, offline())
	for want, m := range map[string]sdk.Message{
		"it is empty":      {QoS: 1},
		"wildcards":        {Topic: "a/+", QoS: 1},
		"QoS 3":            {Topic: "a", QoS: 3},
		"cannot share":     {Topic: "a"},
		"negative":         {Topic: "a", QoS: 1, Expiry: -1},
		"not UTF-8":        {Topic: "a", QoS: 1, Text: true, Payload: []byte{0xff}},
		"split it":         {Topic: "a", QoS: 1, Payload: make([]byte, 4<<20)},
		"response topic":   {Topic: "a", QoS: 1, ResponseTopic: "#"},
		"content type: it": {Topic: "a", QoS: 1, ContentType: "\x00"},
		`property "unit"`:  {Topic: "a", QoS: 1, Properties: []sdk.Property{{Name: "unit", Value: "\xff"}}},
	} {
		failsWith(t, d.Publish(d.ctx, message("good", "", 1), m), sdk.ErrRefused, want)
	}
	equal(t, "queued", d.Status().Queued, 0)
}

func TestAClosedClientSaysSo(t *testing.T) {
	t.Parallel()
	d := open(t, offline())
	d.close()
	_, slept := d.Sleep(d.ctx)
	for _, err := range []error{
		slept, d.Publish(d.ctx, message("n", "", 1)), d.Deliver(d.ctx, message("n", "", 0)), d.Flush(d.ctx), d.Wake(d.ctx),
		d.Run(d.ctx), d.Subscribe(d.ctx, sdk.Subscription{Filter: "n"}, newInbox(t).handle), d.Unsubscribe(d.ctx, "n"),
	} {
		failsWith(t, err, sdk.ErrClosed, "closed")
	}
	equal(t, "state", d.Status().State, sdk.Closed)
}

func TestAnEndedContextKeepsNothing(t *testing.T) {
	t.Parallel()
	d := open(t, offline())
	ctx, cancel := context.WithCancel(d.ctx)
	cancel()
	failsWith(t, d.Deliver(ctx, message("n", "", 1)), sdk.ErrRefused, "canceled")
	equal(t, "queued", d.Status().Queued, 0)
}

func TestACertificateNeedsItsKey(t *testing.T) {
	if _, err := sdk.LoadCertificate("cert.pem", ""); err == nil || !strings.Contains(err.Error(), "give both files") {
		t.Errorf("got %v", err)
	}
}
