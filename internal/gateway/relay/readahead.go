package relay

import (
	"bytes"
	"io"
)

// A readAhead is a device's stream, which can go on being read into memory while
// one of its packets waits. The session's mu guards it, but for used.
type readAhead struct {
	source  io.Reader
	session *session
	used    bool // there may be something below; only the stream's reader touches this

	running bool
	bytes   bytes.Buffer
	err     error
}

func (a *readAhead) full() bool { return a.bytes.Len() >= maxReadAhead }

// start reads on for as long as wanted holds and there is room. The stream's
// reader calls it, holding mu.
func (a *readAhead) start(wanted func() bool) {
	if a.running || a.err != nil || a.full() {
		return
	}
	a.used, a.running = true, true
	s := a.session
	s.wg.Go(func() {
		chunk := make([]byte, 16<<10)
		s.mu.Lock()
		defer s.mu.Unlock()
		for wanted() && a.err == nil && !a.full() {
			s.mu.Unlock()
			n, err := a.source.Read(chunk)
			s.mu.Lock()
			a.bytes.Write(chunk[:n])
			a.err = err
			s.kept += n
			s.count()
			s.changed.Broadcast()
		}
		a.running = false
		s.changed.Broadcast()
	})
}

func (a *readAhead) Read(p []byte) (n int, err error) {
	defer func() { a.session.presence.read.Add(int64(n)) }()
	if a.used {
		if n, err := a.take(p); n > 0 || err != nil {
			return n, err
		}
	}
	return a.source.Read(p)
}

// take returns what was read ahead, or nothing once all of it has been taken.
func (a *readAhead) take(p []byte) (int, error) {
	s := a.session
	s.mu.Lock()
	defer s.mu.Unlock()
	for a.running && a.bytes.Len() == 0 {
		s.changed.Wait()
	}
	if a.bytes.Len() > 0 {
		s.kept -= min(len(p), a.bytes.Len())
		return a.bytes.Read(p)
	}
	a.used, a.bytes = a.err != nil, bytes.Buffer{}
	return 0, a.err
}
