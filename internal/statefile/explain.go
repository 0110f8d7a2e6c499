package statefile

import (
	"errors"
	"fmt"
	"io/fs"
	"syscall"
)

// Explain adds a state folder's path and the likely fix to an error.
func Explain(dir string, err error) error {
	var fix string
	switch {
	case err == nil:
		return nil
	case errors.Is(err, fs.ErrPermission):
		fix = "; give this user the folder and its files (chown -R), or use another folder"
	case errors.Is(err, syscall.EROFS):
		fix = "; use a folder on a writable file system"
	case NoSpace(err):
		fix = "; free some space on its disk, or deliver the backlog"
	case errors.Is(err, syscall.ENOTDIR):
		fix = "; name a folder, not a file"
	case errors.Is(err, fs.ErrNotExist):
		fix = "; check the path"
	case errors.Is(err, syscall.EIO):
		fix = "; check the card or disk"
	}
	return fmt.Errorf("state folder %q: %w%s", dir, err, fix)
}
