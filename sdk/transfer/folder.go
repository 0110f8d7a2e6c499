package transfer

import (
	"context"
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"strings"
	"time"
)

// An unfinished file is two in partialDir: its bytes so far, and then its offer. The
// offer alone stands for one that is finished, until the sender has heard so.
const (
	partialDir              = ".partial"
	dataSuffix, offerSuffix = ".data", ".offer-1"
	keptFree                = 16 << 20
)

// A folder is what a receiver keeps on disk.
type folder struct{ options ReceiveOptions }

// A partial is one transfer there.
type partial struct {
	offer
	stem   string // of its two files
	levels []string
	have   int64
	done   bool
}

func (f *folder) partialOf(topic string) *partial {
	base, id := path.Split(topic)
	sum := sha256.Sum256([]byte(base))
	return &partial{stem: filepath.Join(f.options.Dir, partialDir, hex.EncodeToString(sum[:8])+id), levels: f.levels(topic)}
}

// load reports whether the transfer is known.
func (p *partial) load() bool {
	data, err := os.ReadFile(p.stem + offerSuffix)
	if err != nil || json.Unmarshal(data, &p.offer) != nil {
		return false
	}
	if info, err := os.Stat(p.stem + dataSuffix); err == nil {
		p.have = info.Size()
	} else if p.have, p.done = p.Size, true; !errors.Is(err, fs.ErrNotExist) {
		return false
	}
	return p.have <= p.Size
}

// forget deletes it. What a failure leaves is tidied later.
func (p *partial) forget() {
	if os.Remove(p.stem+offerSuffix) == nil {
		syncDir(filepath.Dir(p.stem)) // or the offer could come back alone
	}
	os.Remove(p.stem + dataSuffix)
}

// supersede deletes the unfinished files of a name from p's topic that have been silent for a time.
func (p *partial) supersede(name string, silence time.Duration) {
	dir, stem := filepath.Split(p.stem)
	entries, _ := os.ReadDir(dir) // they are tidied in the end
	for _, e := range entries {
		other, ok := strings.CutSuffix(e.Name(), dataSuffix)
		if !ok || !strings.HasPrefix(other, stem[:len(stem)-idLength]) {
			continue
		}
		old := &partial{stem: filepath.Join(dir, other)}
		if info, err := e.Info(); err == nil && old.load() && old.Name == name && time.Since(info.ModTime()).Abs() >= silence {
			old.forget()
		}
	}
}

// add appends what is new of a chunk.
func (p *partial) add(offset int64, data []byte) error {
	if end := offset + int64(len(data)); end > p.Size {
		return errors.New("it is longer than was offered")
	} else if end <= p.have {
		return nil
	}
	data = data[p.have-offset:]
	err := write(p.stem+dataSuffix, os.O_APPEND, data)
	if err == nil {
		p.have += int64(len(data))
	}
	return err
}

func write(path string, flag int, data []byte) error {
	f, err := os.OpenFile(path, os.O_WRONLY|flag, 0o640)
	if err != nil {
		return err
	}
	if _, err = f.Write(data); err == nil {
		err = f.Sync()
	}
	return errors.Join(err, f.Close())
}

// syncDir makes a folder's names durable, where the system can.
func syncDir(path string) {
	if d, err := os.Open(path); err == nil {
		_ = d.Sync()
		d.Close()
	}
}

// place returns where a finished file belongs within the folder.
func (p *partial) place() string { return filepath.Join(filepath.Join(p.levels...), p.Name) }

// admit starts a transfer, finds that it is done already, or says why not.
func (f *folder) admit(ctx context.Context, p *partial) error {
	o := &f.options
	for _, name := range append(p.levels, p.Name) {
		if err := checkName(name); err != nil {
			return err
		}
	}
	if sum, err := hex.DecodeString(p.Checksum); err != nil || len(sum) != sha256.Size || p.Size < 0 {
		return errors.New("an offer needs a size, and a SHA-256 in hexadecimal")
	}
	if !o.Replace && f.has(ctx, p) {
		p.have, p.done = p.Size, true
		return nil
	}
	p.supersede(p.Name, askFirst) // but two senders must not keep undoing each other
	f.tidy()
	files, bytes, owed := f.measure()
	old, err := f.occupant(p)
	if old != nil {
		files, bytes = files-1, bytes-old.Size()
	}
	switch free, known := freeSpace(o.Dir); {
	case err != nil:
		return err
	case p.Size > o.MaxSize:
		return fmt.Errorf("its %d bytes are over the limit of %d for a file", p.Size, o.MaxSize)
	case files >= o.MaxFiles:
		return fmt.Errorf("the folder has its limit of %d files: move some away", o.MaxFiles)
	case o.MaxBytes > 0 && bytes+owed+p.Size > o.MaxBytes:
		return fmt.Errorf("it would take the folder over its limit of %d bytes: move some files away", o.MaxBytes)
	case known && owed+p.Size+keptFree > free:
		return fmt.Errorf("the disk is too full for its %d bytes: free some space", p.Size)
	}
	data, _ := json.Marshal(p.offer) // it cannot fail
	if err := errors.Join(os.MkdirAll(filepath.Dir(p.stem), 0o750), write(p.stem+dataSuffix, os.O_CREATE|os.O_TRUNC, nil)); err != nil {
		return err
	}
	syncDir(filepath.Dir(p.stem))
	return write(p.stem+offerSuffix, os.O_CREATE|os.O_TRUNC, data)
}

// has reports whether p's place holds the very file.
func (f *folder) has(ctx context.Context, p *partial) bool {
	if info, err := os.Lstat(filepath.Join(f.options.Dir, p.place())); err != nil || !info.Mode().IsRegular() || info.Size() != p.Size {
		return false
	}
	return f.check(ctx, p.place(), p.Checksum) == nil
}

// check compares a file within the folder with its checksum.
func (f *folder) check(ctx context.Context, name, want string) error {
	file, err := os.OpenInRoot(f.options.Dir, name)
	if err != nil {
		return err
	}
	defer file.Close()
	sum, err := checksum(ctx, file)
	if err == nil && !strings.EqualFold(sum, want) {
		return errors.New("its checksum is wrong: it changed or was damaged on the way, so send it again")
	}
	return err
}

// occupant returns the file that p would replace, if there is one and it may.
func (f *folder) occupant(p *partial) (fs.FileInfo, error) {
	info, err := os.Lstat(filepath.Join(f.options.Dir, p.place()))
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil //nolint:nilnil // the place is free
	} else if err == nil && (!f.options.Replace || !info.Mode().IsRegular()) {
		return nil, fmt.Errorf("it has another file named %q already: use another name, or have it allow replacing", p.Name)
	}
	return info, err
}

// measure counts the files with the unfinished, their bytes, and those still to come.
func (f *folder) measure() (files int, bytes, owed int64) {
	_ = fs.WalkDir(os.DirFS(f.options.Dir), ".", func(path string, d fs.DirEntry, err error) error {
		if err != nil || d.IsDir() {
			return nil //nolint:nilerr // what cannot be read cannot be counted
		}
		if stem, ok := strings.CutSuffix(path, offerSuffix); ok && strings.HasPrefix(path, partialDir) {
			if p := (&partial{stem: filepath.Join(f.options.Dir, stem)}); p.load() {
				owed += p.Size - p.have
			}
		} else if info, err := d.Info(); err == nil {
			files, bytes = files+1, bytes+info.Size()
		}
		return nil
	})
	return files, bytes, owed
}

// finish checks a file that is whole, and gives it its name.
func (f *folder) finish(ctx context.Context, p *partial) (string, error) {
	root, err := os.OpenRoot(f.options.Dir) // which no link leads out of
	if err != nil {
		return "", err
	}
	defer root.Close()
	name := filepath.Join(partialDir, filepath.Base(p.stem)+dataSuffix)
	if err := f.check(ctx, name, p.Checksum); err != nil {
		return "", err
	} else if _, err := f.occupant(p); err != nil {
		return "", err
	} else if err := errors.Join(root.MkdirAll(filepath.Dir(p.place()), 0o750), root.Rename(name, p.place())); err != nil {
		return "", err
	}
	place := filepath.Join(f.options.Dir, p.place())
	syncDir(filepath.Dir(place))
	syncDir(f.options.Dir)
	p.done = true
	return place, nil
}

// tidy deletes the transfers that have been silent for too long, and reports whether any other is unfinished.
func (f *folder) tidy() (unfinished bool) {
	dir := filepath.Join(f.options.Dir, partialDir)
	entries, _ := os.ReadDir(dir) // the next offer reports a failure
	for _, e := range entries {
		stem, _, _ := strings.Cut(e.Name(), ".")
		p := &partial{stem: filepath.Join(dir, stem)}
		info, err := os.Stat(p.stem + dataSuffix)
		partly := err == nil
		if !partly {
			info, err = e.Info()
		}
		if err != nil {
			continue
		}
		// A file from before the clock was set starts its time now.
		if now := time.Now(); now.Sub(info.ModTime()) > unsetClock {
			_ = os.Chtimes(filepath.Join(dir, info.Name()), now, now)
		} else if now.Sub(info.ModTime()) > f.options.Abandon || !p.load() {
			p.forget()
			continue
		}
		unfinished = unfinished || partly
	}
	return unfinished
}

const unsetClock = 20 * 365 * 24 * time.Hour
