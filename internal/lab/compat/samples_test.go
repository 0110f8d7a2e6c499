package compat

import (
	"crypto/sha256"
	"fmt"
	"io/fs"
	"os"
	"regexp"
	"strings"
	"testing"
)

// A sample is in a folder such as testdata/v1, or named like testdata/keys-v1.json.
var sample = regexp.MustCompile(`/testdata/(v\d+/|[^/]+-v\d+\.)`)

func TestStoredSamplesNeverChange(t *testing.T) {
	var sums []string
	module := os.DirFS("../../..")
	err := fs.WalkDir(module, ".", func(path string, d fs.DirEntry, err error) error {
		switch {
		case err != nil:
			return err
		case d.IsDir() && (strings.HasPrefix(path, ".") && path != "." || path == "bin" || path == "dist"):
			return fs.SkipDir
		case d.IsDir() || !sample.MatchString(path):
			return nil
		}
		data, err := fs.ReadFile(module, path)
		sums = append(sums, fmt.Sprintf("%x  %s", sha256.Sum256(data), path))
		return err
	})
	if err != nil {
		t.Fatal(err)
	}
	hold(t, "samples.sha256", sums)
}
