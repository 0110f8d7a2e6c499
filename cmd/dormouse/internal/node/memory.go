package node

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"os"
	"path/filepath"

	"example.com/dormouse/internal/statefile"
)

const memoryVersion = 1

// A memory is what a node keeps between processes, in node.json.
type memory struct {
	Version int `json:"version"`
	// Batch counts samples that the client has yet to: those taken while another
	// process held the folder, or by a release that kept the count here.
	Batch int                    `json:"batch,omitempty"`
	Parts map[string]*partMemory `json:"parts"`

	path  string
	saved []byte
}

// A partMemory belongs to the sensor, input, counter or output of its name.
type partMemory struct {
	Sampled   moment                  `json:"sampled,omitzero"`
	Reported  *report                 `json:"reported,omitempty"`
	Total     uint64                  `json:"total,omitempty"`
	On        bool                    `json:"on,omitempty"`
	Behind    bool                    `json:"behind,omitempty"`    // the node had a backlog
	Announced map[string]announcement `json:"announced,omitempty"` // by discovery topic
}

// recall reads the memory at path. It can all be learnt again, so damage is
// not fatal.
func recall(path string, log *slog.Logger) (*memory, error) {
	data, err := os.ReadFile(path)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	m := new(memory)
	damage := json.Unmarshal(data, m)
	switch {
	case m.Version > memoryVersion:
		return nil, fmt.Errorf("%s has version %d, and this program knows %d: upgrade dormouse, or delete the file", path, m.Version, memoryVersion)
	case err == nil && (damage != nil || m.Version < 1):
		log.Warn("damaged, so starting afresh", "file", path)
		m = new(memory)
	}
	if m.Parts == nil {
		m.Parts = map[string]*partMemory{}
	}
	m.Version, m.path, m.saved = memoryVersion, path, data

	// What power cuts left of earlier writes. The pattern is well formed.
	leftovers, _ := fs.Glob(os.DirFS(filepath.Dir(path)), "."+filepath.Base(path)+".*")
	for _, name := range leftovers {
		_ = os.Remove(filepath.Join(filepath.Dir(path), name)) // it only takes room
	}
	return m, nil
}

func (m *memory) of(name string) *partMemory {
	if m.Parts[name] == nil {
		m.Parts[name] = new(partMemory)
	}
	return m.Parts[name]
}

// save writes the file if it would change, which spares the card.
func (m *memory) save() error {
	data := statefile.JSON(m)
	if bytes.Equal(data, m.saved) {
		return nil
	}
	if err := statefile.Write(m.path, data, 0o600); err != nil {
		m.saved = nil
		return err
	}
	m.saved = data
	return nil
}
