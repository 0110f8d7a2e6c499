package route

import "time"

// Progress is the one measure of whether a connection is alive: bytes
// acknowledged or received, at any layer and in either direction. Slow is not dead.
type Progress struct {
	// Moved says that a message has made headway since the last look, or is waiting its turn.
	Moved bool
	// Bulk says that it was more than a few small packets.
	Bulk bool
	// Unheard says that the server has yet to acknowledge something, even at the
	// level of packets.
	Unheard bool
	// Allowance is what the path, and its queues just now, add to any wait.
	Allowance time.Duration
}

// Advice is what the transport has seen of the network. The zero value is nothing.
type Advice struct {
	Suspended time.Duration // the system was, for this long
	Heard     bool          // a dial has heard from a server
	Rerouted  bool          // the device has another network, and no connection

	Ping       bool          // send something, to show the server the way
	PingWithin time.Duration // send the keep-alive now, if it is due that soon
	Reconnect  bool          // leave in good order, and dial again
	Lost       error         // give the connection up
}
