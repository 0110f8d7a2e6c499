//go:build !linux

package devfile

import (
	"errors"
	"os"
	"unsafe"
)

// Ioctl fails: the requests are Linux's.
func Ioctl(*os.File, uintptr, unsafe.Pointer) error { return errors.ErrUnsupported }
