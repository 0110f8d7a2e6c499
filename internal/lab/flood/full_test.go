//go:build linux && full

package flood

// The full load meets a 1 GB Pi's budget.
func init() {
	size = load{flags: []string{"--max-memory", "256MiB"}, capMiB: 256, refused: 200, stalled: 50, listing: 20}
}
