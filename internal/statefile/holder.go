package statefile

import (
	"bytes"
	"fmt"
	"os"
	"path/filepath"
)

// Sign notes this process in the lock file that it holds. The note is a
// courtesy, which a full disk does without. Arguments stay out of it: they may
// hold a password.
func Sign(d Disk, name string) {
	if f, err := d.Open(name); err == nil {
		path, _ := os.Executable()
		_, _ = f.WriteAt(fmt.Appendf(nil, "%d %q\n", os.Getpid(), filepath.Base(path)), 0)
		f.Close()
	}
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
