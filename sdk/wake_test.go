package sdk_test

import (
	"fmt"
	"testing"
	"time"

	"example.com/dormouse/internal/gateway"
	"example.com/dormouse/internal/testbed"
	"example.com/dormouse/sdk"
)

func TestEveryWakeAfterTheFirstIsEarly(t *testing.T) {
	gw := testbed.Gateway(t, gateway.Config{})
	observer := testbed.Observe(t, gw.BrokerAddr(), "shed/#")
	relay := testbed.NewRelay(t, gw.Addr())
	relay.SetDelay(10 * time.Millisecond)
	cfg := sdk.Config{Brokers: []string{"quic://" + relay.Addr()}, CAFile: gw.CAFile(), StateDir: t.TempDir()}

	for i := range 20 {
		ctx := testbed.Context(t)
		c, err := sdk.Open(ctx, cfg)
		if err != nil {
			t.Fatal(err)
		}
		if err := c.Deliver(ctx, sdk.Message{Topic: "shed/n", Payload: fmt.Append(nil, i), QoS: uint8(i % 3)}); err != nil {
			t.Fatal(err)
		}
		if left, err := c.Sleep(ctx); left != 0 || err != nil {
			t.Fatalf("Sleep = %d, %v", left, err)
		}
		if got := c.Status().Connection.Handshake; i > 0 && got != sdk.HandshakeEarly {
			t.Errorf("wake %d: the handshake was %q", i, got)
		}
		if err := c.Close(); err != nil {
			t.Fatal(err)
		}
		observer.Expect("shed/n", fmt.Sprint(i))
	}
}
