// Package interop holds only tests, all behind the build tag full. They run the
// client and the gateway with peers that others wrote: Mosquitto, RabbitMQ, aedes,
// a NATS cluster, and a client on the quiche QUIC stack.
package interop
