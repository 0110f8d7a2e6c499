package sdk_test

import (
	"context"
	"fmt"
	"time"

	"example.com/dormouse/sdk"
)

// A node takes three samples for each wake. Here it hears its own readings, and
// stops at the first.
func ExampleDuty() {
	cfg, stop := localGateway()
	defer stop()
	ctx, cancel := context.WithTimeout(context.Background(), time.Minute)
	defer cancel()
	c, err := sdk.Open(ctx, cfg)
	check(err)
	defer c.Close()

	check(c.Subscribe(ctx, sdk.Subscription{Filter: "shed/#", QoS: 1}, func(_ context.Context, m sdk.Message) error {
		if ctx.Err() == nil {
			fmt.Printf("%s %s\n", m.Topic, m.Payload)
		}
		cancel()
		return nil
	}))
	err = sdk.Duty{
		Every:     50 * time.Millisecond,
		SendEvery: 3,
		Sample: func(context.Context) ([]sdk.Message, error) {
			return []sdk.Message{{Topic: "shed/temperature", Payload: []byte("4.5"), QoS: 1}}, nil
		},
	}.Run(ctx, c)
	fmt.Println(err, "and", c.Status().State)
	// Output:
	// shed/temperature 4.5
	// context canceled and asleep
}
