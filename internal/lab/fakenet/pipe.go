package fakenet

import (
	"errors"
	"net"
)

// A Pipe is one end of a connection whose two directions can be closed apart, as TCP's can.
type Pipe struct {
	net.Conn // from which it reads
	out      net.Conn
}

// NewPipe returns both ends of one, with no delay between them.
func NewPipe() (near, far Pipe) {
	upR, upW := net.Pipe()
	downR, downW := net.Pipe()
	return Pipe{downR, upW}, Pipe{upR, downW}
}

func (p Pipe) Write(b []byte) (int, error) { return p.out.Write(b) }

// CloseWrite ends only what this end sends.
func (p Pipe) CloseWrite() error { return p.out.Close() }

// Close ends both directions.
func (p Pipe) Close() error { return errors.Join(p.out.Close(), p.Conn.Close()) }
