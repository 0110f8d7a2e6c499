//go:build full

package sdk_test

import (
	"context"
	"fmt"
	"reflect"
	"strconv"
	"strings"
	"testing"
	"time"

	"example.com/dormouse/internal/gateway"
	"example.com/dormouse/internal/lab/testbed"
	"example.com/dormouse/internal/packet"
	"example.com/dormouse/sdk"
)

// ways are the routes to a Mosquitto.
var ways = map[string]func(*testing.T, *testbed.Mosquitto) site{
	"tcp": func(_ *testing.T, m *testbed.Mosquitto) site {
		return site{scheme: "mqtt://", addr: m.Addr, plain: m.Addr}
	},
	"tls": func(_ *testing.T, m *testbed.Mosquitto) site {
		return site{scheme: "mqtts://", addr: m.TLSAddr, caFile: m.PKI.CAFile, plain: m.Addr}
	},
	"gateway": func(t *testing.T, m *testbed.Mosquitto) site {
		return gatewaySite(testbed.Gateway(t, gateway.Config{Upstream: m.URL()}))
	},
}

func init() {
	for name, way := range ways {
		for _, version := range []sdk.Version{sdk.MQTT5, sdk.MQTT311} {
			sites[fmt.Sprint(name, "+mosquitto ", version)] = func(t *testing.T) site {
				s := way(t, testbed.StartMosquitto(t, testbed.MosquittoConfig{}))
				s.version = version
				return s
			}
		}
	}
}

// withMosquitto runs a test over each way to a Mosquitto, in the default version.
func withMosquitto(t *testing.T, c testbed.MosquittoConfig, test func(*testing.T, site)) {
	t.Parallel()
	for name, way := range ways {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			test(t, way(t, testbed.StartMosquitto(t, c)))
		})
	}
}

func TestMosquittoChecksThePassword(t *testing.T) {
	withMosquitto(t, testbed.MosquittoConfig{Passwords: map[string]string{"ann": "secret"}}, func(t *testing.T, s site) {
		for _, s.version = range []sdk.Version{sdk.MQTT5, sdk.MQTT311} {
			cfg := s.config(t)
			cfg.Username, cfg.Password = "ann", "secret"
			wakeOnce(t, cfg, message("n", "1", 1))
			cfg.Password = "wrong"
			d := open(t, cfg)
			failsFor(t, d.Deliver(d.ctx, message("n", "2", 1)), sdk.ErrDenied, packet.NotAuthorized)
		}
	})
}

func TestMosquittoChecksTheClientCertificate(t *testing.T) {
	t.Parallel()
	m := testbed.StartMosquitto(t, testbed.MosquittoConfig{ClientCerts: true})
	testClientCertificates(t, ways["tls"](t, m), m.PKI)
}

func TestMosquittosAccessRulesRejectOneMessage(t *testing.T) {
	withMosquitto(t, testbed.MosquittoConfig{ACL: "topic readwrite open/#\n"}, func(t *testing.T, s site) {
		d := open(t, s.config(t))
		failsFor(t, d.Deliver(d.ctx, message("shut", "x", 1)), sdk.ErrRejected, packet.NotAuthorized)
		d.deliver(message("open/door", "x", 1))
		equal(t, "connections", d.Status().Connections, 1)
	})
}

func TestMosquittosLimitsAreLearntOnFirstContact(t *testing.T) {
	limits := []string{"max_packet_size 200", "max_inflight_messages 2", "retain_available false"}
	withMosquitto(t, testbed.MosquittoConfig{Extra: limits}, func(t *testing.T, s site) {
		d := open(t, s.config(t))
		d.publish(message("n", strings.Repeat("x", 200), 1), sdk.Message{Topic: "n", QoS: 1, Retain: true})
		for i := range 12 {
			d.publish(message("n", strconv.Itoa(i), 2))
		}
		must(t, d.Flush(d.ctx))
		equal(t, "set aside", d.Status().Rejected, 2)
		equal(t, "queued", d.Status().Queued, 0)
	})
}

func TestPropertiesSurviveTheOutboxAndTheBroker(t *testing.T) {
	withMosquitto(t, testbed.MosquittoConfig{}, func(t *testing.T, s site) {
		receiver := open(t, s.config(t))
		in := receiver.subscribe("n", 1)
		receiver.wake()
		want := sdk.Message{
			Topic: "n", Payload: []byte("4.5"), QoS: 1, Expiry: time.Hour, Text: true, ContentType: "text/plain",
			ResponseTopic: "answers", CorrelationData: []byte{0, 1},
			Properties: []sdk.Property{{Name: "unit", Value: "°C"}, {Name: "at", Value: "a"}, {Name: "at", Value: "b"}},
		}
		cfg := s.config(t)
		d := open(t, cfg)
		d.wake() // so that the next process knows it may use aliases
		d.sleep()
		d.publish(want, want)
		d.close()
		open(t, cfg).wake()
		for range 2 {
			got := in.next()
			if got.Expiry > 50*time.Minute && got.Expiry < time.Hour {
				got.Expiry = time.Hour
			}
			if !reflect.DeepEqual(got, want) {
				t.Errorf("received %+v, want %+v", got, want)
			}
		}
	})
}

func TestEachRequestGetsItsOwnReply(t *testing.T) {
	withMosquitto(t, testbed.MosquittoConfig{}, func(t *testing.T, s site) {
		server, d := open(t, s.config(t)), open(t, s.config(t))
		must(t, server.Subscribe(server.ctx, sdk.Subscription{Filter: "echo", QoS: 1}, func(ctx context.Context, m sdk.Message) error {
			return server.Reply(ctx, m, sdk.Message{Payload: m.Payload})
		}))
		server.wake()
		var waits []func() error
		for i := range 8 {
			waits = append(waits, d.start(func(ctx context.Context) error {
				reply, err := d.Request(ctx, message("echo", strconv.Itoa(i), 1))
				if err == nil && string(reply.Payload) != strconv.Itoa(i) {
					return fmt.Errorf("request %d got the reply %q", i, reply.Payload)
				}
				return err
			}))
		}
		for _, wait := range waits {
			must(t, wait())
		}
	})
}

func TestASharedSubscriptionDividesTheMessages(t *testing.T) {
	withMosquitto(t, testbed.MosquittoConfig{}, func(t *testing.T, s site) {
		var workers []inbox
		for range 2 {
			d := open(t, s.config(t))
			workers = append(workers, d.subscribe("$share/pool/jobs/+", 1))
			d.wake()
		}
		observer := testbed.Observe(t, s.plain)
		observer.Publish("jobs/a", "1")
		observer.Publish("jobs/b", "2")
		if a, b := workers[0].next(), workers[1].next(); a.Topic == b.Topic {
			t.Errorf("both workers received %q", a.Topic)
		}
	})
}

func TestSubscriptionOptionsReachTheBroker(t *testing.T) {
	withMosquitto(t, testbed.MosquittoConfig{}, func(t *testing.T, s site) {
		observer := testbed.Observe(t, s.plain)
		observer.Send(testbed.Message{Topic: "n", Payload: "old", QoS: 1, Retain: true})
		d, in := open(t, s.config(t)), newInbox(t)
		must(t, d.Subscribe(d.ctx, sdk.Subscription{Filter: "n", QoS: 1, NoLocal: true, SkipRetained: true, RetainAsPublished: true}, in.handle))
		d.wake()
		d.deliver(message("n", "own", 1))
		observer.Send(testbed.Message{Topic: "n", Payload: "new", QoS: 1, Retain: true})
		equal(t, "Retain", in.expect("n", "new").Retain, true)
	})
}

func TestACleanSessionKeepsNothingAtTheBroker(t *testing.T) {
	withMosquitto(t, testbed.MosquittoConfig{}, func(t *testing.T, s site) {
		observer := testbed.Observe(t, s.plain)
		cfg := s.config(t)
		cfg.CleanSession = true
		d := open(t, cfg)
		in := d.subscribe("n", 1)
		d.wake()
		d.sleep()
		observer.Publish("n", "while asleep")
		d.wake()
		observer.Publish("n", "while awake")
		in.expect("n", "while awake")
	})
}
