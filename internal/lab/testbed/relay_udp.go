package testbed

import (
	"bytes"
	"net"
	"net/netip"
	"time"
)

const (
	maxDatagram  = 1 << 16
	socketBuffer = 4 << 20
	queueLength  = 4096 // datagrams delayed in one direction; more are dropped
)

// A delayedDatagram is a datagram waiting out the relay's delay.
type delayedDatagram struct {
	data []byte
	due  time.Time
	from *net.UDPConn
	to   netip.AddrPort
}

func (r *Relay) serveUDP() {
	buf := make([]byte, maxDatagram)
	for {
		n, client, err := r.udp.ReadFromUDPAddrPort(buf)
		if err != nil {
			return
		}
		r.state.update(func() {
			data := bytes.Clone(buf[:n])
			if r.recording {
				r.recorded = append(r.recorded, data)
			}
			if socket := r.mapping(client); socket != nil {
				r.admit(ToServer, delayedDatagram{data: data, from: socket, to: r.target})
			}
		})
	}
}

// mapping returns the socket that speaks for client, or nil if there can be
// none. The caller holds the lock.
func (r *Relay) mapping(client netip.AddrPort) *net.UDPConn {
	if socket := r.mappings[client]; socket != nil || r.closed {
		return socket
	}
	socket, err := listenToward(r.target)
	if err != nil {
		r.t.Logf("relay: %v", err)
		return nil
	}
	_ = socket.SetReadBuffer(socketBuffer) // a smaller one only loses more of a burst
	r.mappings[client] = socket
	r.workers.Go(func() {
		buf := make([]byte, maxDatagram)
		for {
			n, err := socket.Read(buf)
			if err != nil {
				return
			}
			r.state.update(func() { r.admit(ToClient, delayedDatagram{data: bytes.Clone(buf[:n]), from: r.udp, to: client}) })
		}
	})
	return socket
}

// admit counts p, then queues or drops it. The caller holds the lock.
func (r *Relay) admit(d Direction, p delayedDatagram) {
	r.counts.Datagrams[d]++
	r.counts.Bytes[d] += len(p.data)
	lost := r.cut || r.noUDP ||
		r.sizeLimit > 0 && len(p.data) > r.sizeLimit ||
		r.drop != nil && r.drop(Datagram{d, r.counts.Datagrams[d], p.data}) ||
		len(r.queues[d]) == queueLength
	if lost {
		r.counts.Dropped[d]++
		return
	}
	p.due = time.Now().Add(r.delay)
	r.queues[d] <- p
}

func (r *Relay) deliver(queue <-chan delayedDatagram) {
	for {
		select {
		case p := <-queue:
			if r.sleepUntil(p.due) {
				_, _ = p.from.WriteToUDPAddrPort(p.data, p.to) // a failure is one more lost datagram
			}
		case <-r.done:
			return
		}
	}
}

// listenToward opens a socket that can reach target. It is left unconnected, so
// that it survives a server's absence and a change of target.
func listenToward(target netip.AddrPort) (*net.UDPConn, error) {
	return net.ListenUDP("udp", &net.UDPAddr{IP: target.Addr().AsSlice()})
}
