//go:build full

package gateway_test

import (
	"context"
	"crypto/tls"
	"errors"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"

	"example.com/dormouse/internal/gateway"
	"example.com/dormouse/internal/lab/testbed"
	"example.com/dormouse/internal/packet"
	"example.com/dormouse/sdk"
)

func TestAFullWindowReachesARealBrokerInOrder(t *testing.T) {
	const total = 900 // within the broker's queue for the observer
	m := testbed.StartMosquitto(t, testbed.MosquittoConfig{})
	observer := testbed.Observe(t, m.Addr, "a")
	for _, cfg := range []gateway.Config{
		{Upstream: "mqtt://" + m.Addr},
		{Upstream: "mqtts://" + m.TLSAddr, UpstreamCAFile: m.PKI.CAFile},
	} {
		g := start(t, cfg)
		for _, v := range []packet.Version{packet.V5, packet.V311} {
			d := newDevice(t, g, packet.ALPNGateway)
			d.version = v
			c := d.dial(g.Addr())
			c.send(connect(v, "d"))
			data := c.open()
			for i := range total {
				data.send(&packet.Publish{Topic: "a", QoS: 1, ID: uint16(i + 1), Payload: []byte(strconv.Itoa(i))})
			}
			for i := range total {
				data.wantAck(packet.TypePuback, uint16(i+1))
				observer.Expect("a", strconv.Itoa(i))
			}
		}
	}
}

func TestARealBrokerFiresTheWillOnlyWithoutADisconnect(t *testing.T) {
	m := testbed.StartMosquitto(t, testbed.MosquittoConfig{})
	observer := testbed.Observe(t, m.Addr, "will")
	g := start(t, gateway.Config{Upstream: "mqtt://" + m.Addr})
	join := func(id string) *connection {
		c := newDevice(t, g, packet.ALPNGateway).dial(g.Addr())
		hello := connect(packet.V5, id)
		hello.Will = &packet.Will{Topic: "will", Payload: []byte(id)}
		c.send(hello)
		c.connack()
		return c
	}
	polite := join("polite")
	polite.send(&packet.Disconnect{})
	polite.wantEnd()
	join("abrupt").close(packet.CloseBase + 0x80)
	observer.Expect("will", "abrupt")
}

func TestARealBrokerFiresNoWillWhenTheGatewayStops(t *testing.T) {
	m := testbed.StartMosquitto(t, testbed.MosquittoConfig{})
	observer := testbed.Observe(t, m.Addr, "will")
	g := start(t, gateway.Config{Upstream: "mqtt://" + m.Addr})
	c := newDevice(t, g, packet.ALPN).dial(g.Addr())
	c.send(withWill("d"))
	c.connack()
	check(t, g.Close())
	observer.ExpectNothing("will")
}

// wantVerdict publishes, and fails unless the broker gives this reason.
func (c *connection) wantVerdict(topic string, want packet.Reason) {
	c.t.Helper()
	c.send(publish(topic, 1, 1))
	if got := next[*packet.Ack](c.wire).Reason; got != want {
		c.t.Errorf("publishing on %q gave %v, want %v", topic, got, want)
	}
}

func TestARealBrokersRulesFollowTheCertificate(t *testing.T) {
	m := testbed.StartMosquitto(t, testbed.MosquittoConfig{
		Passwords: map[string]string{"barn": "shared", "shed": "shared"}, ACL: "pattern readwrite %u/#\n",
	})
	password := filepath.Join(t.TempDir(), "password")
	check(t, os.WriteFile(password, []byte("shared\n"), 0o600))
	g := start(t, gateway.Config{Upstream: m.URL(), Auth: gateway.AuthCert, UpstreamPasswordFile: password})
	join := func(d *device, id string) *connection {
		c, hello := d.dial(g.Addr()), connect(packet.V5, id)
		hello.Username, hello.Password = new("barn"), []byte("shared")
		c.send(hello)
		c.connack()
		return c
	}
	barn, shed := join(enrolled(t, g, "barn"), "1"), enrolled(t, g, "shed")
	for _, id := range []string{"1", "barn:1"} {
		c := join(shed, id)
		c.wantVerdict("barn/a", packet.NotAuthorized)
		c.wantVerdict("shed/a", packet.NoMatchingSubscribers)
	}
	barn.wantVerdict("barn/a", packet.NoMatchingSubscribers)
}

func TestWithPasswordsOnlyTheBrokerKeepsClientIdsApart(t *testing.T) {
	strict := testbed.FreeAddr(t)
	m := testbed.StartMosquitto(t, testbed.MosquittoConfig{
		Passwords: map[string]string{"barn": "barn", "shed": "shed"},
		Extra:     []string{"listener " + strings.TrimPrefix(strict, "127.0.0.1:") + " 127.0.0.1", "use_username_as_clientid true"},
	})
	for _, addr := range []string{m.Addr, strict} {
		g := start(t, gateway.Config{Upstream: "mqtt://" + addr, Auth: gateway.AuthUpstream})
		join := func(user string) *connection {
			c, hello := newDevice(t, g, packet.ALPN).dial(g.Addr()), connect(packet.V5, "1")
			hello.Username, hello.Password = &user, []byte(user)
			c.send(hello)
			c.connack()
			return c
		}
		barn := join("barn")
		join("shed")
		if addr == strict {
			barn.wantVerdict("a", packet.NoMatchingSubscribers)
		} else if p, err := barn.r.Read(); err == nil && p.Type() != packet.TypeDisconnect {
			t.Errorf("read %v, want a takeover", p.Type())
		} else if errors.Is(err, os.ErrDeadlineExceeded) {
			t.Error("no takeover")
		}
	}
}

func openSDK(t *testing.T, cfg sdk.Config) *sdk.Client {
	cfg.StateDir = t.TempDir()
	c := must(sdk.Open(t.Context(), cfg))
	t.Cleanup(func() { c.Close() })
	return c
}

// wantReplies has one client ask another 20 times, with the default response topic.
func wantReplies(t *testing.T, asks, answers *sdk.Client, topic string) {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), patience)
	defer cancel()
	check(t, answers.Wake(ctx))
	check(t, answers.Subscribe(ctx, sdk.Subscription{Filter: topic, QoS: 1}, func(ctx context.Context, m sdk.Message) error {
		return answers.Reply(ctx, m, sdk.Message{QoS: 1, Payload: m.Payload})
	}))
	for i := range 20 {
		got, err := asks.Request(ctx, sdk.Message{Topic: topic, QoS: 1, Payload: []byte{byte(i)}})
		if err != nil || got.Payload[0] != byte(i) {
			t.Fatalf("request %d on %s got %v, %v", i, topic, got.Payload, err)
		}
	}
}

func TestRequestsAreAnsweredUnderOwnTopics(t *testing.T) {
	m := testbed.StartMosquitto(t, testbed.MosquittoConfig{})
	cfg := ownTopics(t)
	cfg.Upstream = m.URL()
	g := start(t, cfg)
	through := func(name string) *sdk.Client {
		cert := must(tls.LoadX509KeyPair(enroll(t, g, name)))
		return openSDK(t, sdk.Config{Brokers: []string{g.URL()}, CAFile: g.CAFile(), Certificate: &cert})
	}
	barn := through("barn")
	for name, backEnd := range map[string]*sdk.Client{"office": through("office"), "direct": openSDK(t, sdk.Config{Brokers: []string{m.URL()}})} {
		wantReplies(t, backEnd, barn, "barn/from/"+name)
		wantReplies(t, barn, backEnd, "barn/to/"+name)
	}
}
