package budget

import (
	"testing"
	"testing/fstest"
)

func TestTheMachinesMemoryIsTheLeastOfItsLimits(t *testing.T) {
	for name, c := range map[string]struct {
		groups, file, limit string
		want                int64
	}{
		"no limit":    {"0::/a/b\n", "a/b/memory.max", "max\n", 4 << 30},
		"a parent's":  {"0::/a/b\n", "a/memory.max", "1048576\n", 1 << 20},
		"a container": {"0::/\n", "memory.max", "1048576\n", 1 << 20},
		"version 1":   {"5:cpu:/\n4:memory:/a\n", "memory/a/memory.limit_in_bytes", "1048576\n", 1 << 20},
	} {
		got := Machine(fstest.MapFS{
			"proc/meminfo":            {Data: []byte("MemTotal:        4194304 kB\nMemFree: 1 kB\n")},
			"proc/self/cgroup":        {Data: []byte(c.groups)},
			"sys/fs/cgroup/" + c.file: {Data: []byte(c.limit)},
		})
		if got != c.want {
			t.Errorf("%s: got %d, want %d", name, got, c.want)
		}
	}
}
