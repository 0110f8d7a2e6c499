package power

import (
	"bytes"
	"fmt"
	"os"
	"os/exec"
	"syscall"
)

func syncDisks() { syscall.Sync() }

// powerOff asks the init system, which stops services and unmounts disks. Only
// where there is none does it ask the kernel.
func powerOff() error {
	for _, name := range []string{"poweroff", "/sbin/poweroff"} {
		if path, err := exec.LookPath(name); err == nil {
			if out, err := exec.Command(path).CombinedOutput(); err != nil {
				return fmt.Errorf("%s: %w: %q", path, err, bytes.TrimSpace(out))
			}
			return nil
		}
	}
	return os.NewSyscallError("power off", syscall.Reboot(syscall.LINUX_REBOOT_CMD_POWER_OFF))
}
