package message

import (
	"fmt"

	"example.com/dormouse/internal/packet"
	"example.com/dormouse/persist"
	"example.com/dormouse/session/internal/failure"
)

const (
	// DefaultReceive is the QoS 1 window of a 3.1.1 broker, which cannot state one.
	// It is Mosquitto's default.
	DefaultReceive = 20
	// MaxWindow is the most unacknowledged messages, whatever the broker allows.
	MaxWindow = 1024
)

// LimitsOf returns those that a CONNACK states or implies, with the gateway's window.
func LimitsOf(p *packet.Connack, v packet.Version, window uint16) persist.Limits {
	l := persist.Limits{
		Known:      true,
		Receive:    p.Properties.ReceiveMaximum,
		Window:     window,
		Aliases:    p.Properties.TopicAliasMaximum,
		KeepAlive:  p.Properties.ServerKeepAlive.Value,
		PacketSize: p.Properties.MaximumPacketSize,
		QoS:        p.Properties.MaximumQoS.Or(2),
		Retain:     p.Properties.RetainAvailable.Or(true),
	}
	if v == packet.V311 {
		l.Receive = DefaultReceive
	} else if l.Receive == 0 {
		l.Receive = MaxWindow
	}
	return l
}

// Forbidden says which of a broker's limits p breaks, if any.
func Forbidden(l *persist.Limits, p *packet.Publish, size int) error {
	switch {
	case !Fits(l, size):
		return fmt.Errorf("%w: it takes %d bytes and the broker allows %d", failure.Reason(packet.PacketTooLarge, ""), size, l.PacketSize)
	case p.QoS > l.QoS:
		return fmt.Errorf("%w: the broker allows QoS %d at most", failure.Reason(packet.QoSUnsupported, ""), l.QoS)
	case p.Retain && !l.Retain:
		return failure.Reason(packet.RetainUnsupported, "")
	}
	return nil
}

// Fits reports whether a broker takes a packet of that size.
func Fits(l *persist.Limits, size int) bool {
	return l.PacketSize == 0 || int64(size) <= int64(l.PacketSize)
}

// Guessed returns the limits for the first packets to a gateway never met, which holds
// back what its broker has no room for.
func Guessed() persist.Limits {
	return persist.Limits{Receive: 1, Window: 10, QoS: 2, Retain: true, PacketSize: 64 << 10}
}
