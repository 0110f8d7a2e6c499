package transfer

import (
	"context"
	"crypto/sha256"
	"encoding/binary"
	"encoding/hex"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
)

// A source is a file as it was when its transfer began.
type source struct {
	offer
	path, id string
	info     fs.FileInfo
}

// describe reads a file through. Its id is the same for as long as the file is, so a
// sender needs no memory of its own.
func describe(ctx context.Context, path string) (*source, error) {
	s := &source{path: path, offer: offer{Name: filepath.Base(path)}}
	var err error
	if s.info, err = os.Stat(path); err != nil {
		return nil, err
	} else if !s.info.Mode().IsRegular() {
		return nil, fmt.Errorf("%q is no regular file: a transfer must be able to resume, so write it to one first", path)
	} else if err := checkName(s.Name); err != nil {
		return nil, err
	}
	f, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	if s.Checksum, err = checksum(ctx, f); err != nil {
		return nil, err
	}
	s.Size = s.info.Size()
	id := sha256.Sum256(fmt.Append(nil, s.Name, s.Checksum, s.info.ModTime().Unix()))
	s.id = hex.EncodeToString(id[:idLength/2])
	return s, nil
}

func checksum(ctx context.Context, r io.Reader) (string, error) {
	for h := sha256.New(); ctx.Err() == nil; {
		if _, err := io.CopyN(h, r, 1<<20); err == io.EOF { //nolint:errorlint // as CopyN documents
			return hex.EncodeToString(h.Sum(nil)), nil
		} else if err != nil {
			return "", err
		}
	}
	return "", ctx.Err()
}

// chunk returns the message with n bytes from an offset.
func (s *source) chunk(offset int64, n int) ([]byte, error) {
	f, err := os.Open(s.path)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	chunk := make([]byte, chunkHeader+n)
	binary.BigEndian.PutUint64(chunk, uint64(offset))
	_, err = f.ReadAt(chunk[chunkHeader:], offset)
	if now, _ := f.Stat(); now != nil && (now.Size() != s.Size || !now.ModTime().Equal(s.info.ModTime()) || !os.SameFile(now, s.info)) {
		return nil, ErrChanged
	}
	return chunk, err
}
