package sdk_test

import (
	"context"
	"testing"

	"example.com/dormouse/internal/lab/testbed"
	"example.com/dormouse/internal/packet"
	"example.com/dormouse/sdk"
)

func TestCloseReleasesAHandlerThatWaitsWithItsOwnContext(t *testing.T) {
	t.Parallel()
	running, errs := make(chan device), make(chan error, 2)
	d, s := listen(t, func(ctx context.Context, _ sdk.Message) error {
		d := <-running
		<-ctx.Done()
		errs <- d.Deliver(d.ctx, message("n", "late", 1))
		errs <- d.Flush(d.ctx)
		return nil
	})
	s.Send(&packet.Publish{Topic: "n"})
	running <- d
	closed := d.start(func(context.Context) error { return d.Close() })
	for range 2 {
		failsWith(t, testbed.Receive(t, errs, "the handler's call to return"), sdk.ErrClosed, "")
	}
	s.Close()
	must(t, closed())
}
