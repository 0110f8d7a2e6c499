// Image writes the gateway's container image as an OCI layout, from what "make
// cross" built for the architectures given as arguments. It is run by
// cross/package. It is a module of its own to keep its dependencies out of
// Dormouse's. The output depends only on the flags and the files in the checkout.
package main

import (
	"encoding/json"
	"flag"
	"log"
	"time"

	v1 "github.com/google/go-containerregistry/pkg/v1"
	"github.com/google/go-containerregistry/pkg/v1/empty"
	"github.com/google/go-containerregistry/pkg/v1/layout"
	"github.com/google/go-containerregistry/pkg/v1/mutate"
	"github.com/google/go-containerregistry/pkg/v1/tarball"
	"github.com/google/go-containerregistry/pkg/v1/types"
)

// With "localhost/", no tool completes the name with a registry of its choice.
const repository = "localhost/dormouse-gateway"

// A release is what the images of all architectures share.
type release struct {
	checkout, version string
	date              time.Time
}

func main() {
	log.SetFlags(0)
	log.SetPrefix("image: ")
	checkout := flag.String("checkout", "", "the top of the checkout")
	out := flag.String("out", "", "the folder to write")
	version := flag.String("version", "", "the image's tag")
	date := flag.Int64("date", 0, "the date on everything, in seconds since 1970")
	flag.Parse()
	if *checkout == "" || *out == "" || *version == "" || flag.NArg() == 0 {
		log.Fatal(`give -checkout, -out, -version and architectures, or run "make package"`)
	}
	r := release{*checkout, *version, time.Unix(*date, 0).UTC()}
	if err := r.write(*out, flag.Args()); err != nil {
		log.Fatal(err)
	}
}

// write stores one index of all the architectures. Docker's older image store
// reads no index, so manifest.json lists the same images with a tag each.
func (r release) write(out string, archs []string) error {
	name := repository + ":" + r.version
	var index v1.ImageIndex = empty.Index
	var forDocker tarball.Manifest
	for _, arch := range archs {
		image, err := r.image(arch)
		if err != nil {
			return err
		}
		index = mutate.AppendManifests(index, mutate.IndexAddendum{
			Add:        image,
			Descriptor: v1.Descriptor{Platform: &v1.Platform{OS: "linux", Architecture: arch}},
		})
		m, err := image.Manifest()
		if err != nil {
			return err
		}
		forDocker = append(forDocker, tarball.Descriptor{
			RepoTags: []string{name + "-" + arch},
			Config:   blob(m.Config),
			Layers:   []string{blob(m.Layers[0])},
		})
	}
	dir, err := layout.Write(out, empty.Index)
	if err != nil {
		return err
	}
	names := map[string]string{"org.opencontainers.image.ref.name": name, "io.containerd.image.name": name}
	if err := dir.AppendIndex(index, layout.WithAnnotations(names)); err != nil {
		return err
	}
	manifest, err := json.Marshal(forDocker)
	if err != nil {
		return err
	}
	return dir.WriteFile("manifest.json", manifest, 0o644)
}

func blob(d v1.Descriptor) string { return "blobs/" + d.Digest.Algorithm + "/" + d.Digest.Hex }

// image returns the image for one architecture. It has one layer.
func (r release) image(arch string) (v1.Image, error) {
	layer, err := r.layer(arch)
	if err != nil {
		return nil, err
	}
	created := v1.Time{Time: r.date}
	base := mutate.ConfigMediaType(mutate.MediaType(empty.Image, types.OCIManifestSchema1), types.OCIConfigJSON)
	base, err = mutate.ConfigFile(base, &v1.ConfigFile{
		OS: "linux", Architecture: arch, Created: created,
		RootFS: v1.RootFS{Type: "layers"},
		Config: r.config(),
	})
	if err != nil {
		return nil, err
	}
	return mutate.Append(base, mutate.Addendum{Layer: layer, History: v1.History{Created: created, CreatedBy: "make package"}})
}

func (r release) config() v1.Config {
	return v1.Config{
		Entrypoint: []string{"/" + program},
		Cmd:        []string{"--listen", ":14567", "--auth", "cert"},
		User:       userAndGroup,
		// This makes the volume the default --state, for enroll and revoke too.
		Env:          []string{"PATH=/usr/bin", "XDG_STATE_HOME=/var/lib"},
		WorkingDir:   "/tmp",
		Volumes:      map[string]struct{}{"/" + state: {}},
		ExposedPorts: map[string]struct{}{"14567/udp": {}, "14567/tcp": {}},
		Labels: map[string]string{
			"org.opencontainers.image.title":       "dormouse-gateway",
			"org.opencontainers.image.description": "Gateway from MQTT over QUIC to an MQTT broker",
			"org.opencontainers.image.version":     r.version,
			"org.opencontainers.image.created":     r.date.Format(time.RFC3339),
			"org.opencontainers.image.licenses":    "MIT",
		},
	}
}
