package doctor

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"

	"example.com/dormouse/persist"
	"example.com/dormouse/sdk"
)

const (
	checkWritable check = "writable"
	checkPrivate  check = "private"
	checkLock     check = "lock"
	checkSpace    check = "space"
	checkDamage   check = "damage"
	checkBacklog  check = "backlog"

	mib = 1 << 20
	// maxScan bounds the folder that is copied to be read through, since the
	// temporary folder of a small board is often its memory.
	maxScan = 32 * mib
)

// A folder is a state folder under examination.
type folder struct {
	dir   string
	limit int64 // of the outbox
	files []fs.FileInfo
}

// examineFolder also returns the client id that the folder holds.
func examineFolder(ctx context.Context, cfg sdk.Config) (_ Section, clientID string) {
	if cfg.MemoryOnly {
		return Section{"state folder", []Finding{checkWritable.found(NotRun, "--memory-only keeps no folder")}}, ""
	}
	f := &folder{dir: cfg.StateDir, limit: cfg.OutboxBytes}
	section := func(findings ...Finding) Section { return Section{"state folder " + f.dir, findings} }
	without := func(c check) Finding { return c.found(NotRun, "needs the folder") }

	if err := f.list(); err != nil {
		writable, space := checkWritable.found(Failed, "%v: name a folder that this user owns with --state", err), without(checkSpace)
		if errors.Is(err, fs.ErrNotExist) {
			writable, space = f.judgeUnmade()
		}
		return section(writable, without(checkPrivate), without(checkLock), space, without(checkDamage), without(checkBacklog)), ""
	}
	lock, held := f.judgeLock()
	status, err := persist.Inspect(f.dir)
	damage, backlog := checkDamage.found(Failed, "%v", err), without(checkBacklog)
	if err == nil {
		damage, backlog = f.judgeDamage(ctx, status, held), f.judgeBacklog(status)
	}
	return section(f.judgeWritable(), f.judgePrivate(), lock, judgeSpace(f.dir, f.limit-status.Bytes), damage, backlog), status.ClientID
}

// list finds the folder's files, and the folder itself as ".".
func (f *folder) list() error {
	entries, err := os.ReadDir(f.dir)
	if err != nil {
		return err
	}
	self, err := fs.Stat(os.DirFS(f.dir), ".")
	f.files = append(f.files, self)
	for _, e := range entries {
		if info, err := e.Info(); err == nil && info.Mode().IsRegular() { // a running client deletes files
			f.files = append(f.files, info)
		}
	}
	return err
}

// judgeUnmade looks at where the folder would be made.
func (f *folder) judgeUnmade() (writable, space Finding) {
	parent := f.dir
	for errors.Is(unix.Access(parent, unix.F_OK), fs.ErrNotExist) && parent != filepath.Dir(parent) {
		parent = filepath.Dir(parent)
	}
	writable = checkWritable.found(OK, "it does not exist yet, and the first run can make it")
	if err := unix.Access(parent, unix.W_OK|unix.X_OK); err != nil {
		writable = checkWritable.found(Failed, "it cannot be made in %q (%v): make it for this user, or give another --state", parent, err)
	}
	return writable, judgeSpace(parent, f.limit)
}

func (f *folder) judgeWritable() Finding {
	for _, file := range f.files {
		path := filepath.Join(f.dir, file.Name())
		switch err := unix.Access(path, unix.R_OK|unix.W_OK); {
		case errors.Is(err, unix.EROFS):
			return checkWritable.found(Failed, "the file system is read-only: give a --state on a writable one")
		case err != nil && !errors.Is(err, fs.ErrNotExist):
			return checkWritable.found(Failed, "%q: %v; give this user the folder and its files (chown -R, chmod -R u+rw)", path, err)
		}
	}
	return checkWritable.found(OK, "this user can write the folder and its files")
}

// judgePrivate lets others list the folder, as systemd's StateDirectory does.
func (f *folder) judgePrivate() Finding {
	const fix = "close the folder and its files to them (chmod -R go-rwx)"
	mode := f.files[0].Mode().Perm()
	if mode&0o022 != 0 {
		return checkPrivate.found(Warning, "other users can replace its files (mode %o): %s", mode, fix)
	}
	for _, file := range f.files[1:] {
		if mode&0o011 != 0 && file.Mode()&0o066 != 0 {
			return checkPrivate.found(Warning, "other users can open %q, and tickets are secrets: %s", file.Name(), fix)
		}
	}
	return checkPrivate.found(OK, "no other user can read or change its files")
}

// judgeLock shares the lock for an instant, which a starting client waits out.
func (f *folder) judgeLock() (_ Finding, held bool) {
	file, err := os.Open(filepath.Join(f.dir, "lock"))
	if err == nil {
		defer file.Close()
		err = unix.Flock(int(file.Fd()), unix.LOCK_SH|unix.LOCK_NB)
	}
	switch {
	case err == nil, errors.Is(err, fs.ErrNotExist):
		return checkLock.found(OK, "free"), false
	case !errors.Is(err, unix.EWOULDBLOCK):
		return checkLock.found(Failed, "%v: use a folder that this user owns, on a local file system", err), false
	}
	holder, pid, program := "another process", 0, ""
	if _, err := fmt.Fscanf(io.LimitReader(file, 1024), "%d %q", &pid, &program); err == nil {
		holder = fmt.Sprintf("process %d (%q)", pid, program)
	}
	return checkLock.found(OK, "held by %s; a second program needs its own --state", holder), true
}

// judgeSpace compares the free space with what the outbox may yet grow by.
func judgeSpace(dir string, growth int64) Finding {
	var stat unix.Statfs_t
	if err := unix.Statfs(dir, &stat); err != nil {
		return checkSpace.found(Failed, "%v: check the card or disk", err)
	}
	switch free := int64(stat.Bavail) * int64(stat.Bsize); { //nolint:unconvert // the types vary by platform
	case free < mib || stat.Files > 0 && stat.Ffree == 0:
		return checkSpace.found(Failed, "the disk is full: free some space")
	case free < growth:
		return checkSpace.found(Warning, "%d MiB free, and the outbox may grow by %d: free some space, or lower --outbox-size", free/mib, growth/mib)
	default:
		return checkSpace.found(OK, "%d MiB free", free/mib)
	}
}

func (f *folder) judgeDamage(ctx context.Context, s persist.Summary, held bool) Finding {
	const fix = "check the card or disk, and its power supply"
	var size int64
	for _, file := range f.files {
		size += file.Size()
	}
	clean := "none"
	switch {
	case s.Queued == 0:
	case held || size > maxScan: // a copy of a folder in use could look damaged
		clean = "none so far; the backlog is in use or too large to read through"
	default:
		if damaged, err := f.scan(ctx); err != nil {
			return checkDamage.found(Warning, "cannot read through a copy of the backlog (%v): check $TMPDIR and the disk", err)
		} else if damaged > s.Damaged {
			return checkDamage.found(Failed, "%d of the queued messages cannot be read, and will be skipped: %s", damaged-s.Damaged, fix)
		}
	}
	if s.Damaged > 0 {
		return checkDamage.found(Warning, "%d lost to damaged files since the folder was made: %s", s.Damaged, fix)
	}
	return checkDamage.found(OK, "%s", clean)
}

// scan returns the count of damaged messages once the whole backlog is read.
// Reading drops them, so it works on a private copy.
func (f *folder) scan(ctx context.Context) (damaged uint64, err error) {
	scratch, err := os.MkdirTemp("", "dormouse-doctor-")
	if err != nil {
		return 0, err
	}
	defer os.RemoveAll(scratch)
	if err := os.CopyFS(scratch, os.DirFS(f.dir)); err != nil {
		return 0, err
	}
	store, err := persist.Open(ctx, scratch, persist.Options{})
	if err != nil {
		return 0, err
	}
	defer store.Close()
	for _, urgent := range []bool{false, true} {
		var r persist.Record
		for more := true; more && err == nil; err = cmp.Or(err, ctx.Err()) {
			r, more, err = store.Next(urgent, r.ID)
		}
	}
	return store.Summary().Damaged, err
}

func (f *folder) judgeBacklog(s persist.Summary) Finding {
	switch {
	case s.Stall != "":
		return checkBacklog.found(Failed, "%d queued, and the client is stuck: %s; once that is mended, dormouse flush or the next run clears this", s.Queued, s.Stall)
	case s.Bytes >= f.limit-f.limit/10:
		return checkBacklog.found(Warning, "%d queued, and the outbox is nearly full: run dormouse flush, or raise --outbox-size", s.Queued)
	case s.Rejected+s.Unhandled > 0:
		return checkBacklog.found(Warning, "%d queued, %d set aside, of which %d received: see why with dormouse rejected", s.Queued, s.Rejected+s.Unhandled, s.Unhandled)
	case s.Dropped > 0:
		return checkBacklog.found(Warning, "%d queued, %d dropped for want of room since the folder was made: raise --outbox-size", s.Queued, s.Dropped)
	case s.Queued > 0:
		return checkBacklog.found(OK, "%d queued, for the next connection or dormouse flush", s.Queued)
	}
	return checkBacklog.found(OK, "empty")
}
