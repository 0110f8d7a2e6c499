package statefile

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
)

// mark opens a note. The first releases wrote none, and pass over it when they read.
const mark = " "

// Sign notes this process in the lock file that it holds. The note is a
// courtesy, which a full disk does without. Arguments stay out of it: they may
// hold a password.
func Sign(d Disk, name string) {
	if f, err := d.Open(name); err == nil {
		path, _ := os.Executable()
		_, _ = f.WriteAt(fmt.Appendf(nil, mark+"%d %q\n", os.Getpid(), filepath.Base(path)), 0)
		f.Close()
	}
}

// SignedByEarlier reports whether a lock file may last have been held by one of the
// first releases.
func SignedByEarlier(d Disk, name string) bool {
	note, err := d.Read(name)
	return !errors.Is(err, fs.ErrNotExist) && !bytes.HasPrefix(note, []byte(mark))
}

// Holder describes the process that signed a lock file.
func Holder(d Disk, name string) string {
	note, _ := d.Read(name)
	var pid int
	var program string
	if _, err := fmt.Fscanf(bytes.NewReader(note[:min(len(note), 1024)]), "%d %q", &pid, &program); err != nil {
		return "another process"
	}
	return fmt.Sprintf("process %d (%q)", pid, program)
}
