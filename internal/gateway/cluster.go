package gateway

import (
	"example.com/dormouse/internal/gateway/cluster"
	"example.com/dormouse/internal/gateway/devices"
)

// joinCluster shares tickets and revocations with other gateways, if there are any.
func (g *Gateway) joinCluster() error {
	if !g.cfg.Cluster.Enabled() {
		return nil
	}
	revoke := func([]devices.Record) {}
	if g.gate != nil {
		revoke = g.gate.Revoke
	}
	member, err := cluster.Join(g.cfg.Cluster, cluster.Gateway{
		StateDir: g.cfg.StateDir, Tickets: g.tickets, Revoke: revoke, Now: g.cfg.Now, Log: g.cfg.Logger,
	})
	if err != nil {
		return err
	}
	g.closers = append(g.closers, member.Close)
	g.stats.set.NewGauge("dormouse_gateway_cluster_up", func() float64 {
		if member.Up() {
			return 1
		}
		return 0
	})
	return nil
}
