package clock

import (
	"context"
	"os"
	"time"

	"golang.org/x/sys/unix"
)

// WaitUntil returns when [Uptime] reaches t, or with the context's error. If
// that time passes during a suspend, it returns as the system resumes.
func WaitUntil(ctx context.Context, t time.Duration) error {
	if Fake() {
		return pollUntil(ctx, t)
	}
	fd, err := unix.TimerfdCreate(unix.CLOCK_BOOTTIME, unix.TFD_NONBLOCK|unix.TFD_CLOEXEC)
	if err != nil {
		return pollUntil(ctx, t)
	}
	timer := os.NewFile(uintptr(fd), "timerfd")
	defer timer.Close()
	when := unix.ItimerSpec{Value: unix.NsecToTimespec(max(1, t.Nanoseconds()))} // zero would disarm it
	if err := unix.TimerfdSettime(fd, unix.TFD_TIMER_ABSTIME, &when, nil); err != nil {
		return pollUntil(ctx, t)
	}
	defer context.AfterFunc(ctx, func() { _ = timer.SetReadDeadline(time.Unix(0, 1)) })()
	var expirations [8]byte
	if _, err := timer.Read(expirations[:]); err != nil {
		return pollUntil(ctx, t)
	}
	return ctx.Err()
}
