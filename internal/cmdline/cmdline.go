// Package cmdline holds what the two programs' command lines have in common.
package cmdline

import (
	"fmt"
	"runtime"
	"runtime/debug"
)

// Version is the line that a program prints for --version.
func Version(program string) string {
	v := "(unknown)"
	if info, ok := debug.ReadBuildInfo(); ok {
		v = info.Main.Version
	}
	return fmt.Sprintf("%s %s %s %s/%s", program, v, runtime.Version(), runtime.GOOS, runtime.GOARCH)
}
