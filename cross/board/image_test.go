//go:build board

package board

import (
	"bytes"
	"fmt"
	"io/fs"
	"log"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
)

const (
	moduleRoot = "../.."
	kernelDir  = moduleRoot + "/.cache/board"
)

var programs = []string{
	"./cross/board/init", "./cmd/dormouse",
	"./examples/sleepy-node", "./examples/door", "./examples/pulse-counter", "./examples/relay",
}

// initrd is the path of the file system that every board boots from.
var initrd string

func TestMain(m *testing.M) {
	dir, err := os.MkdirTemp("", "board")
	if err != nil {
		log.Fatal(err)
	}
	defer os.RemoveAll(dir)
	if initrd, err = makeImage(dir); err != nil {
		os.RemoveAll(dir)
		log.Fatal(err)
	}
	m.Run()
}

// makeImage packs the programs and the kernel's modules into a file in dir.
func makeImage(dir string) (string, error) {
	root := filepath.Join(dir, "root")
	if err := os.CopyFS(filepath.Join(root, "modules"), os.DirFS(kernelDir+"/modules")); err != nil {
		return "", fmt.Errorf("no kernel: run cross/board/fetch-kernel: %w", err)
	}

	build := exec.Command("go", "build", "-trimpath", "-buildvcs=false", "-ldflags=-s -w", "-o", root+"/bin/")
	build.Args = append(build.Args, programs...)
	build.Dir = moduleRoot
	build.Env = append(os.Environ(), "CGO_ENABLED=0", "GOOS=linux", "GOARCH=arm", "GOARM=6")
	if _, err := output(build); err != nil {
		return "", err
	}

	var names strings.Builder
	err := fs.WalkDir(os.DirFS(root), ".", func(name string, _ fs.DirEntry, err error) error {
		names.WriteString(name + "\n")
		return err
	})
	if err != nil {
		return "", err
	}
	pack := exec.Command("cpio", "--create", "--format=newc", "--owner=0:0")
	pack.Dir, pack.Stdin = root, strings.NewReader(names.String())
	archive, err := output(pack)
	if err != nil {
		return "", err
	}
	path := filepath.Join(dir, "initrd")
	return path, os.WriteFile(path, archive, 0o600)
}

// output runs a tool, and puts its complaints in the error.
func output(cmd *exec.Cmd) ([]byte, error) {
	var complaints bytes.Buffer
	cmd.Stderr = &complaints
	out, err := cmd.Output()
	if err != nil {
		return nil, fmt.Errorf("%s: %w\n%s", cmd, err, &complaints)
	}
	return out, nil
}
