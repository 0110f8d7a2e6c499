package budget

import (
	"fmt"
	"io/fs"
	"path"
	"strings"
)

// Machine returns the bytes of memory that this process could have: the least of
// the machine's and of the limits of its control groups. Root is the file system's.
// It returns 0 where there is no /proc.
func Machine(root fs.FS) int64 {
	least := scan(root, "proc/meminfo", "MemTotal: %d") << 10
	groups, _ := fs.ReadFile(root, "proc/self/cgroup") // then there are none
	for line := range strings.Lines(string(groups)) {
		mount, file := "sys/fs/cgroup", "memory.max"
		_, dir, found := strings.Cut(strings.TrimSpace(line), "::")
		if !found {
			mount, file = "sys/fs/cgroup/memory", "memory.limit_in_bytes" // version 1
			_, dir, found = strings.Cut(strings.TrimSpace(line), ":memory:")
		}
		for ; found; dir = path.Dir(dir) {
			if limit := scan(root, path.Join(mount, dir, file), "%d"); limit > 0 {
				least = min(least, limit)
			}
			found = dir != path.Dir(dir)
		}
	}
	return least
}

// scan returns the number at the start of a file, or 0.
func scan(root fs.FS, name, format string) (n int64) {
	text, _ := fs.ReadFile(root, name)
	_, _ = fmt.Sscanf(string(text), format, &n) // "max" and an absent file set no limit
	return n
}
