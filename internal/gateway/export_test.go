package gateway

import "strings"

// Metrics returns the gateway's own part of /metrics, for tests in fake time, which have no HTTP.
func (g *Gateway) Metrics() string {
	var page strings.Builder
	g.stats.set.WritePrometheus(&page)
	return page.String()
}
