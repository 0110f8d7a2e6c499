package devfile

import (
	"errors"
	"io/fs"
	"strings"
	"syscall"
	"testing"
)

func TestDeniedAccessNamesTheGroup(t *testing.T) {
	err := explain(&fs.PathError{Op: "open", Path: "/dev/gpiochip0", Err: syscall.EACCES}, "gpio")
	if !errors.Is(err, syscall.EACCES) || !strings.Contains(err.Error(), "usermod -aG gpio ") {
		t.Errorf("got %v", err)
	}
}
