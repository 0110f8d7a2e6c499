// Package devfile opens Linux device files and sends them ioctls. Its errors
// keep the errno.
package devfile

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
)

// Open opens a device that Raspberry Pi OS gives to the members of group.
func Open(path, group string) (*os.File, error) {
	f, err := os.OpenFile(path, os.O_RDWR, 0)
	return f, explain(err, group)
}

func explain(err error, group string) error {
	if errors.Is(err, fs.ErrPermission) {
		return fmt.Errorf("%w: join the group %s (sudo usermod -aG %[2]s $USER) and log in again", err, group)
	}
	return err
}
