package main

import (
	"archive/tar"
	"bytes"
	"encoding/pem"
	"io"
	"os"
	"path/filepath"
	"strings"

	v1 "github.com/google/go-containerregistry/pkg/v1"
	"github.com/google/go-containerregistry/pkg/v1/tarball"
	"github.com/google/go-containerregistry/pkg/v1/types"
	"golang.org/x/crypto/x509roots/fallback/bundle"
)

const (
	program = "usr/bin/dormouse-gateway"
	state   = "var/lib/dormouse-gateway"

	// The image names its user by number, so that a runtime can tell that it is not root.
	user         = 65532
	userAndGroup = "65532:65532"
	passwd       = "root:x:0:0::/:/sbin/nologin\ndormouse-gateway:x:" + userAndGroup + "::/" + state + ":/sbin/nologin\n"
	group        = "root:x:0:\ndormouse-gateway:x:65532:\n"
)

// layer returns all the files of the image for one architecture.
func (r release) layer(arch string) (v1.Layer, error) {
	gateway, err := os.ReadFile(filepath.Join(r.checkout, "dist", "linux-"+arch, "dormouse-gateway"))
	if err != nil {
		return nil, err
	}
	license, err := os.ReadFile(filepath.Join(r.checkout, "LICENSE"))
	if err != nil {
		return nil, err
	}
	var archive bytes.Buffer
	w := tar.NewWriter(&archive)
	for _, f := range []struct {
		name  string // a folder's ends with a slash
		mode  int64
		owner int
		data  []byte
	}{
		{name: "LICENSE", mode: 0o644, data: license},
		{name: "etc/", mode: 0o755},
		{name: "etc/group", mode: 0o644, data: []byte(group)},
		{name: "etc/passwd", mode: 0o644, data: []byte(passwd)},
		{name: "etc/ssl/", mode: 0o755},
		{name: "etc/ssl/certs/", mode: 0o755},
		{name: "etc/ssl/certs/ca-certificates.crt", mode: 0o644, data: roots()},
		{name: "tmp/", mode: 0o1777},
		{name: "usr/", mode: 0o755},
		{name: "usr/bin/", mode: 0o755},
		{name: program, mode: 0o755, data: gateway},
		{name: "var/", mode: 0o755},
		{name: "var/lib/", mode: 0o755},
		{name: state + "/", mode: 0o700, owner: user}, // a new volume takes this owner and mode
	} {
		h := tar.Header{
			Typeflag: tar.TypeReg, Name: f.name, Mode: f.mode, Uid: f.owner, Gid: f.owner,
			Size: int64(len(f.data)), ModTime: r.date,
		}
		if strings.HasSuffix(f.name, "/") {
			h.Typeflag = tar.TypeDir
		}
		if err := w.WriteHeader(&h); err != nil {
			return nil, err
		}
		if _, err := w.Write(f.data); err != nil {
			return nil, err
		}
	}
	if err := w.Close(); err != nil {
		return nil, err
	}
	open := func() (io.ReadCloser, error) { return io.NopCloser(bytes.NewReader(archive.Bytes())), nil }
	return tarball.LayerFromOpener(open, tarball.WithMediaType(types.OCILayer), tarball.WithCompressedCaching)
}

// roots returns Mozilla's CA certificates, at the version in go.mod. It leaves
// out those that are trusted only on conditions, which PEM cannot express.
func roots() []byte {
	var all []byte
	for root := range bundle.Roots() {
		if root.Constraint == nil {
			all = append(all, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: root.Certificate})...)
		}
	}
	return all
}
