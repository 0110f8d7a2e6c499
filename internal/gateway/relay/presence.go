package relay

import (
	"sync/atomic"
	"time"

	"example.com/dormouse/internal/packet"
)

// A Presence joins a session to whoever watches its device for silence. The zero
// value is that of a device that the broker has yet to accept.
type Presence struct {
	session   atomic.Pointer[session]
	heartbeat atomic.Int64
	read      atomic.Int64
}

// BytesRead returns how much has been read from the device's streams.
func (p *Presence) BytesRead() int64 { return p.read.Load() }

// KeepAlive returns the one that the device asked for.
func (p *Presence) KeepAlive() time.Duration {
	if s := p.session.Load(); s != nil {
		return s.keepAlive
	}
	return 0
}

// Heartbeat returns after how long a silence the device wants a Probe, or 0.
func (p *Presence) Heartbeat() time.Duration { return time.Duration(p.heartbeat.Load()) }

// Probe sends something that QUIC will acknowledge and the device will ignore.
// Outside the dialect only PINGRESP is that.
func (p *Presence) Probe() {
	if s := p.session.Load(); s != nil && s.dialect {
		s.tell(&packet.Note{Kind: packet.NoteHeartbeat})
	} else if s != nil {
		s.tell(&packet.Pingresp{})
	}
}

// Moved tells the device that its address has changed, which behind a NAT it cannot see.
func (p *Presence) Moved() {
	if s := p.session.Load(); s != nil && s.dialect {
		s.tell(&packet.Note{Kind: packet.NoteMoved})
	}
}

func (s *session) tell(p packet.Packet) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if !s.leaving && !s.dropped {
		s.queue(s.control, p)
		s.flush()
	}
}
