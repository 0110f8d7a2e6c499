// Package testlink joins a device and a server by a link with a chosen delay,
// loss, rate, dormancy and NAT, and records every IP packet that
// crosses it.
//
// Each end is a new network namespace whose only way out is a TUN device, and
// this process carries the packets between the two. The devices have no
// offloads, so TCP and QUIC are delayed, lost and counted alike. The namespaces
// have no names and the kernel frees them with their last user, so links can run
// side by side and not even a crash leaves one behind.
//
// A [Link] needs Linux, root and the ip command. Its decisions are those of a
// [Model], which needs none of them and works in fake time.
package testlink

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"sync"
	"time"
)

const (
	defaultMTU = 1500
	minMTU     = 1280 // the least that IPv6 allows
	maxMTU     = 65535
)

// A Direction is one of the two ways across the link.
type Direction int

// The directions.
const (
	Up   Direction = iota // from the device
	Down                  // to the device
)

// Config describes a new link.
type Config struct {
	Shape
	NAT NAT
	MTU int // of both interfaces; by default 1500
}

// A Link is two namespaces and the wire between them. Its methods may be called
// from any goroutine.
type Link struct {
	Device, Server *Namespace

	alarms  [2]*alarm
	workers sync.WaitGroup

	mu    sync.Mutex // guards the rest
	model *Model
	nat   *translator
	cut   bool
	trace Trace
	last  time.Time // when the latest packet left the link, or will
}

// New makes a link.
func New(c Config) (*Link, error) {
	mtu := cmp.Or(c.MTU, defaultMTU)
	if mtu < minMTU || mtu > maxMTU {
		return nil, fmt.Errorf("testlink: the MTU is %d, and must be from %d to %d", mtu, minMTU, maxMTU)
	}
	l := &Link{nat: newTranslator(c.NAT)}
	l.SetShape(c.Shape)
	var errs [4]error
	l.Server, errs[0] = newNamespace(0, mtu)
	l.Device, errs[1] = newNamespace(1, mtu)
	l.alarms[Up], errs[2] = newAlarm()
	l.alarms[Down], errs[3] = newAlarm()
	if err := cmp.Or(errs[:]...); err != nil {
		l.Close()
		return nil, fmt.Errorf("testlink: %w", err)
	}
	l.carry(Up, l.Device, l.Server)
	l.carry(Down, l.Server, l.Device)
	return l, nil
}

// Close removes the link. The caller ends the processes and closes the sockets
// that it put in the namespaces.
func (l *Link) Close() {
	for _, n := range []*Namespace{l.Device, l.Server} {
		if n != nil {
			n.close()
		}
	}
	for _, a := range l.alarms {
		if a != nil {
			a.close()
		}
	}
	l.workers.Wait()
}

// SetShape applies to packets sent from now on. It restarts the pattern of loss,
// with empty queues and a dormant radio.
func (l *Link) SetShape(s Shape) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.model = NewModel(s)
}

// Doze makes the radio dormant now, as a long silence would.
func (l *Link) Doze() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.model.Doze()
}

// Cut loses every packet sent from now on, without telling either end.
func (l *Link) Cut() { l.setCut(true) }

// Restore undoes [Link.Cut].
func (l *Link) Restore() { l.setCut(false) }

func (l *Link) setCut(cut bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.cut = cut
}

// Take returns the packets sent since the last Take. The link holds the first
// [MaxTrace] of them.
func (l *Link) Take() Trace {
	l.mu.Lock()
	defer l.mu.Unlock()
	trace := l.trace
	l.trace = nil
	return trace
}

// Settle waits until the link has been empty for quiet, counted from the call at
// the earliest, so that a trace includes the packets that trail a process. It
// fails if that takes more than limit.
func (l *Link) Settle(quiet, limit time.Duration) error {
	start := time.Now()
	for wait := quiet; wait > 0; {
		if time.Since(start)+wait > limit {
			return errors.New("testlink: the link is still busy after " + limit.String())
		}
		time.Sleep(wait)
		l.mu.Lock()
		wait = time.Until(l.last.Add(quiet))
		l.mu.Unlock()
	}
	return nil
}

// addresses returns the private addresses of a host in a subnet.
func addresses(subnet, host byte) (v4, v6 netip.Addr) {
	return netip.AddrFrom4([4]byte{10, 77, subnet, host}),
		netip.AddrFrom16([16]byte{0: 0xfd, 1: 0x77, 7: subnet, 15: host})
}
