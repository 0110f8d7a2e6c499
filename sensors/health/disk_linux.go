package health

import (
	"fmt"

	"golang.org/x/sys/unix"
)

// diskFree leaves out the space that is reserved for root.
func (d *Dev) diskFree() (float64, error) {
	var stat unix.Statfs_t
	if err := unix.Statfs(d.disk, &stat); err != nil {
		return 0, fmt.Errorf("%s: %w; give a path on the disk to watch", d.disk, err)
	}
	return float64(stat.Bavail) * float64(stat.Frsize), nil
}
