// Package interop holds only tests, all behind the build tag full. They run the
// gateway with peers that others wrote: a client on the quiche QUIC stack, and
// a NATS cluster.
package interop
