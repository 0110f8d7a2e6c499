package clock

import (
	"hash/fnv"
	"os"
	"sync"
	"time"

	"golang.org/x/sys/unix"
)

// Uptime is the time since boot, suspends included. It never jumps.
func Uptime() time.Duration {
	if Fake() {
		return fakeUptime()
	}
	var ts unix.Timespec
	_ = unix.ClockGettime(unix.CLOCK_BOOTTIME, &ts) // cannot fail on a kernel that runs Go
	return time.Duration(ts.Nano())
}

// Synced reports whether a time service has told the kernel that the clock is right.
func Synced() bool {
	state, err := unix.Adjtimex(&unix.Timex{})
	return err == nil && state != unix.TIME_ERROR
}

// Boot identifies the boot that [Uptime] counts from, or is 0 if unknown.
func Boot() uint64 { return boot() }

var boot = sync.OnceValue(func() uint64 {
	id, err := os.ReadFile("/proc/sys/kernel/random/boot_id")
	if err != nil {
		return 0
	}
	h := fnv.New64a()
	h.Write(id)
	return h.Sum64()
})
