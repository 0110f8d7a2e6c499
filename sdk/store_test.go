package sdk_test

import (
	"testing"

	"example.com/dormouse/sdk"
)

func TestStoreChecksLikePublishAndWorksBesideTheHolder(t *testing.T) {
	t.Parallel()
	s, o := observedGateway(t)
	cfg := s.config(t)
	d := open(t, cfg)
	good := message("t/a", "1", 1)
	failsWith(t, sdk.Store(cfg, good, message("t/#", "", 1)), sdk.ErrRefused, "t/#")
	failsWith(t, sdk.Store(cfg, good, message("t/a", "", 0)), sdk.ErrRefused, "QoS 0")
	failsWith(t, sdk.Store(sdk.Config{Brokers: cfg.Brokers, MemoryOnly: true}, good), sdk.ErrRefused, "StateDir")
	must(t, sdk.Store(cfg, good, message("t/a", "2", 2)))
	must(t, d.Flush(d.ctx))
	o.Expect("t/a", "1")
	o.Expect("t/a", "2")
	o.ExpectNothing("t/end")
}
