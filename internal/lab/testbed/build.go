package testbed

import (
	"fmt"
	"os"
	"os/exec"
	"path"
	"path/filepath"
	"strings"
	"sync"
)

var builds struct {
	sync.Mutex
	paths map[string]string
}

// Build returns the path of a command, given by its folder in this module, such
// as "./cmd/dormouse". It builds each command once per test binary, and for the
// host, even when the test itself is emulated.
//
// The executable outlives the test that asked for it, so it is kept in the
// module's bin/test folder, where an unchanged one also saves the next link.
func Build(t T, dir string) string {
	t.Helper()
	builds.Lock()
	defer builds.Unlock()
	if built, ok := builds.paths[dir]; ok {
		return built
	}
	built, err := build(dir)
	check(t, err)
	if builds.paths == nil {
		builds.paths = make(map[string]string)
	}
	builds.paths[dir] = built
	return built
}

func build(dir string) (string, error) {
	gomod, err := exec.Command("go", "env", "GOMOD").Output()
	if err != nil {
		return "", fmt.Errorf("go env GOMOD: %w", err)
	}
	root := filepath.Dir(strings.TrimSpace(string(gomod)))
	bin := filepath.Join(root, "bin", "test")
	if err := os.MkdirAll(bin, 0o755); err != nil {
		return "", err
	}
	// Test binaries run side by side, so each builds apart and then renames.
	scratch, err := os.MkdirTemp(bin, ".build")
	if err != nil {
		return "", err
	}
	defer os.RemoveAll(scratch)
	name := path.Base(dir)
	fresh, final := filepath.Join(scratch, name), filepath.Join(bin, name)
	_ = os.Link(final, fresh) // if it is up to date, go build leaves it be

	cmd := exec.Command("go", "build", "-buildvcs=false", "-o", fresh, dir)
	cmd.Dir = root
	cmd.Env = append(os.Environ(), "GOOS=", "GOARCH=")
	if out, err := cmd.CombinedOutput(); err != nil {
		return "", fmt.Errorf("go build %s: %w\n%s", dir, err, out)
	}
	return final, os.Rename(fresh, final)
}
