// Package sdkwake does one wake with Dormouse's SDK and its defaults.
package sdkwake

import (
	"context"
	"fmt"

	"example.com/dormouse/internal/lab/bench/peers/job"
	"example.com/dormouse/sdk"
)

// Do does the job.
func Do(j job.Job) error {
	ctx := context.Background()
	c, err := sdk.Open(ctx, sdk.Config{
		Brokers: []string{j.URL}, CAFile: j.CAFile, StateDir: j.State, ClientID: j.ClientID, Certificate: j.Certificate,
	})
	if err != nil {
		return err
	}
	defer c.Close()

	if j.Message == "" {
		err = listen(ctx, c, j.Topic)
	} else if err = c.Deliver(ctx, sdk.Message{Topic: j.Topic, Payload: []byte(j.Message), QoS: 1}); err == nil {
		job.Acknowledged(fmt.Sprint(c.Status().Connection.Handshake))
	}
	if err != nil {
		return err
	}
	_, err = c.Sleep(ctx) // waits for what was queued
	return err
}

func listen(ctx context.Context, c *sdk.Client, filter string) error {
	handle := func(_ context.Context, m sdk.Message) error { job.Received(m.Payload); return nil }
	if err := c.Subscribe(ctx, sdk.Subscription{Filter: filter, QoS: 1}, handle); err != nil {
		return err
	}
	return c.Wake(ctx)
}
