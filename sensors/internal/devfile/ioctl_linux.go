package devfile

import (
	"os"
	"unsafe"

	"golang.org/x/sys/unix"
)

// Ioctl sends a request to a device. The argument stays a pointer until the
// system call itself, so it is still right if the stack moves on the way.
func Ioctl(f *os.File, request uintptr, arg unsafe.Pointer) error {
	conn, err := f.SyscallConn()
	if err != nil {
		return err
	}
	var errno unix.Errno
	err = conn.Control(func(fd uintptr) {
		_, _, errno = unix.Syscall(unix.SYS_IOCTL, fd, request, uintptr(arg))
	})
	if err != nil {
		return os.ErrClosed // the only way in which Control fails
	}
	if errno != 0 {
		return errno
	}
	return nil
}
