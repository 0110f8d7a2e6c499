// Package statefile writes the gateway's and the node's own files, so that a
// power cut leaves either the old file or the new one. It also locks and
// watches them, and defines the [Disk] on which a client keeps its state folder.
package statefile

import (
	"encoding/json"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
)

// Write replaces the file at path. Nobody else can read the data before it has
// its permissions.
func Write(path string, data []byte, perm fs.FileMode) error {
	return place(path, data, perm, os.Rename)
}

// Create is Write, but fails with [fs.ErrExist] if the file is there already.
func Create(path string, data []byte, perm fs.FileMode) error {
	return place(path, data, perm, os.Link)
}

func place(path string, data []byte, perm fs.FileMode, name func(temporary, path string) error) error {
	dir := filepath.Dir(path)
	f, err := os.CreateTemp(dir, "."+filepath.Base(path)+".*")
	if err != nil {
		return err
	}
	defer os.Remove(f.Name())
	_, err = f.Write(data)
	if err = errors.Join(err, f.Chmod(perm), f.Sync(), f.Close()); err == nil {
		err = name(f.Name(), path)
	}
	if err != nil {
		return err
	}
	d, err := os.Open(dir)
	if err != nil {
		return err
	}
	return errors.Join(d.Sync(), d.Close())
}

// JSON lays a record out for people to read. It panics if T has no JSON form.
func JSON[T any](record T) []byte {
	data, err := json.MarshalIndent(record, "", "\t")
	if err != nil {
		panic(err)
	}
	return append(data, '\n')
}
