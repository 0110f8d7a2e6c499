package sdk_test

import (
	"context"
	"errors"
	"fmt"
	"sync/atomic"
	"testing"

	"example.com/dormouse/internal/gateway"
	"example.com/dormouse/internal/lab/testbed"
	"example.com/dormouse/internal/packet"
	"example.com/dormouse/sdk"
)

func TestANewTokenGoesWithEachConnectionAndKeepsTheTicket(t *testing.T) {
	t.Parallel()
	broker := testbed.NewPeer(t, testbed.PeerConfig{PlainTCP: true})
	cfg := gatewaySite(testbed.Gateway(t, gateway.Config{Upstream: "mqtt://" + broker.Addr()})).config(t)
	var asked atomic.Int32
	cfg.Username, cfg.Credentials = "barn", func(context.Context) (sdk.Credentials, error) {
		if n := asked.Add(1); n != 2 {
			return sdk.Credentials{Password: fmt.Sprint("token ", n)}, nil
		}
		return sdk.Credentials{}, errors.New("the issuer is away")
	}
	d := open(t, cfg)
	for token, handshake := range []sdk.Handshake{sdk.HandshakeFull, sdk.HandshakeEarly} {
		_, connect := d.greet(broker, packet.Properties{})
		equal(t, "the login", *connect.Username+", "+string(connect.Password), fmt.Sprint("barn, token ", 1+2*token))
		equal(t, "the handshake", d.Status().Connection.Handshake, handshake)
		d.sleep()
	}
}

// A shouter answers each challenge with an exclamation mark, and expects "welcome".
type shouter struct{}

func (shouter) Start(context.Context) (string, []byte, error) { return "shout", []byte("hello"), nil }

func (shouter) Next(_ context.Context, data []byte, more bool) ([]byte, error) {
	if !more && string(data) != "welcome" {
		return nil, errors.New("the broker is an impostor")
	}
	return append(data, '!'), nil
}

func shout(data string) packet.Properties {
	return packet.Properties{AuthMethod: "shout", AuthData: []byte(data)}
}

func challenge(t *testing.T, s *testbed.Stream) {
	t.Helper()
	s.Send(&packet.Auth{Reason: packet.ContinueAuthentication, Properties: shout("who")})
	answer := testbed.Expect[*packet.Auth](s)
	equal(t, "the answer", fmt.Sprint(answer.Reason, " ", answer.Properties.AuthMethod, " ", string(answer.Properties.AuthData)), "continue authentication shout who!")
}

func TestEnhancedAuthenticationAndItsRenewal(t *testing.T) {
	t.Parallel()
	for _, behindGateway := range []bool{false, true} {
		broker, cfg := scripted(t, testbed.PeerConfig{PlainTCP: behindGateway})
		if behindGateway {
			cfg = gatewaySite(testbed.Gateway(t, gateway.Config{Upstream: "mqtt://" + broker.Addr()})).config(t)
		}
		cfg.Authenticator = shouter{}
		d := open(t, cfg)
		must(t, d.Reauthenticate(d.ctx)) // with no connection
		for range 2 {                    // the second time, nothing may be pipelined either
			delivered := d.startDeliver(sdk.Message{Topic: "t", QoS: 1})
			s := broker.Accept().Stream()
			equal(t, "the first data", string(testbed.Expect[*packet.Connect](s).Properties.AuthData), "hello")
			challenge(t, s)
			challenge(t, s)
			s.Send(&packet.Connack{Properties: shout("welcome")})
			s.Ack(testbed.Expect[*packet.Publish](s))
			must(t, delivered())

			renewed := d.start(d.Reauthenticate)
			equal(t, "the reason", testbed.Expect[*packet.Auth](s).Reason, packet.Reauthenticate)
			challenge(t, s)
			s.Send(&packet.Auth{Properties: shout("welcome")})
			must(t, renewed())

			asleep := d.start(func(ctx context.Context) error { _, err := d.Sleep(ctx); return err })
			testbed.Expect[*packet.Disconnect](s)
			s.Close()
			must(t, asleep())
		}
	}
}

func TestNothingGoesToABrokerThatFailsToProveItself(t *testing.T) {
	t.Parallel()
	broker, cfg := scripted(t, testbed.PeerConfig{})
	cfg.Authenticator = shouter{}
	delivered := open(t, cfg).startDeliver(sdk.Message{Topic: "t", QoS: 1})
	s, _ := broker.Accept().Greet(packet.Connack{Properties: shout("trust me")})
	if err := delivered(); !errors.Is(err, sdk.ErrDenied) || !errors.Is(err, sdk.ErrPending) {
		t.Errorf("got %v, want it denied and the message kept", err)
	}
	_ = s.ExpectEnd()
}

func TestARefusedRenewalGivesItsReason(t *testing.T) {
	t.Parallel()
	broker, cfg := scripted(t, testbed.PeerConfig{})
	cfg.Authenticator = shouter{}
	d := open(t, cfg)
	s, _ := d.greet(broker, shout("welcome"))
	renewed := d.start(d.Reauthenticate)
	testbed.Expect[*packet.Auth](s)
	s.Send(&packet.Disconnect{Reason: packet.NotAuthorized})
	if e, ok := errors.AsType[*sdk.ReasonError](renewed()); !ok || e.Code != uint8(packet.NotAuthorized) {
		t.Errorf("got %v, want the broker's reason", e)
	}
}

// A tallied authenticator counts its starts.
type tallied struct {
	shouter
	starts atomic.Int32
}

func (a *tallied) Start(ctx context.Context) (string, []byte, error) {
	a.starts.Add(1)
	return a.shouter.Start(ctx)
}

func TestASecondRenewalLeavesTheFirstToFinish(t *testing.T) {
	t.Parallel()
	broker, cfg := scripted(t, testbed.PeerConfig{})
	var a tallied
	cfg.Authenticator = &a
	d := open(t, cfg)
	s, _ := d.greet(broker, shout("welcome"))
	renewed := d.start(d.Reauthenticate)
	testbed.Expect[*packet.Auth](s)
	challenge(t, s)
	equal(t, "the second is refused", d.Reauthenticate(d.ctx) != nil, true)
	challenge(t, s)
	s.Send(&packet.Auth{Properties: shout("welcome")})
	must(t, renewed())
	equal(t, "starts", a.starts.Load(), 2)
	d.disconnect(s)
}
