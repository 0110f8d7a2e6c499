//go:build !linux

package transfer

// freeSpace is not known here, so a full disk shows when a chunk is written.
func freeSpace(string) (bytes int64, known bool) { return 0, false }
