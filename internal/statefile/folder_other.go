//go:build !linux

package statefile

import "time"

// Times knows nothing on this system.
func (*Folder) Times(string) (written, changed time.Time) { return written, changed }

func (dataFile) Reserve(int64) error { return nil }
