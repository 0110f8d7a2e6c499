package testbed

import (
	"bytes"
	"net"
	"sync"
	"time"
)

// A direction of a TCP connection holds this much, then pushes back on its sender.
const (
	chunkSize  = 32 << 10
	chunksHeld = 64
)

// A chunk is part of a TCP stream, waiting out the relay's delay.
type chunk struct {
	data []byte // nil for the end of the stream
	due  time.Time
}

func (r *Relay) serveTCP() {
	for {
		client, err := r.tcp.Accept()
		if err != nil {
			return
		}
		r.state.update(func() { r.counts.TCPConns++ })
		r.workers.Go(func() { r.splice(client.(*net.TCPConn)) })
	}
}

// splice joins client to a new connection to the target, until both have ended.
func (r *Relay) splice(client *net.TCPConn) {
	defer r.track(client)()
	var target *net.TCPAddr
	r.state.until(nil, func() bool {
		target = net.TCPAddrFromAddrPort(r.target)
		return r.passable()
	})
	server, err := net.DialTCP("tcp", nil, target)
	if err != nil {
		return
	}
	defer r.track(server)()

	var pumps sync.WaitGroup
	for _, way := range []struct{ from, to *net.TCPConn }{{client, server}, {server, client}} {
		chunks := make(chan chunk, chunksHeld)
		pumps.Go(func() { r.readChunks(way.from, chunks) })
		pumps.Go(func() { r.writeChunks(way.to, way.from, chunks) })
	}
	pumps.Wait()
}

// track lets CloseTCP find conn, and returns the function that closes it.
func (r *Relay) track(conn net.Conn) (release func()) {
	r.state.update(func() {
		r.conns[conn] = true
		if r.closed {
			conn.Close()
		}
	})
	return func() {
		conn.Close()
		r.state.update(func() { delete(r.conns, conn) })
	}
}

// passable reports whether TCP may stop stalling. The caller holds the lock.
func (r *Relay) passable() bool { return !r.cut || r.closed }

func (r *Relay) readChunks(from net.Conn, chunks chan<- chunk) {
	defer close(chunks)
	buf := make([]byte, chunkSize)
	for {
		n, err := from.Read(buf)
		r.state.mu.Lock()
		due := time.Now().Add(r.delay)
		r.state.mu.Unlock()
		if err != nil {
			chunks <- chunk{due: due}
			return
		}
		chunks <- chunk{bytes.Clone(buf[:n]), due}
	}
}

// writeChunks drains chunks even after a failure, so that their reader can end.
func (r *Relay) writeChunks(to, from *net.TCPConn, chunks <-chan chunk) {
	for c := range chunks {
		r.sleepUntil(c.due)
		r.state.until(nil, r.passable)
		if c.data == nil {
			_ = to.CloseWrite() // fails only if that end is gone already
		} else if _, err := to.Write(c.data); err != nil {
			_ = from.CloseRead() // likewise
		}
	}
}
