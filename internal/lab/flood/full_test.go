//go:build linux && full

package flood

// The full load meets the default budget.
func init() { size = load{capMiB: 256, refused: 200, stalled: 50, listing: 20} }
