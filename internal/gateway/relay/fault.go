package relay

import (
	"errors"

	"example.com/dormouse/internal/packet"
)

// fail ends the session over an error in reading from the device. An MQTT 5 device
// that has been accepted is first told what it did wrong (section 4.13.1).
func (s *session) fail(err error) {
	reason := closeReason(err)
	if reason == packet.UnspecifiedError {
		s.device.Close(reason)
		return
	}
	s.log.Info("dropping a device", "error", err)

	s.mu.Lock()
	tell := s.accepted && s.version == packet.V5
	if tell && s.fault == packet.Success {
		s.queue(s.control, &packet.Disconnect{Reason: disconnectReason(err)})
		s.fault = reason
		s.flush()
	}
	s.mu.Unlock()
	if tell {
		s.hangUp(err)
		s.closeSoon(reason)
	} else {
		s.device.Close(reason)
	}
}

// closeReason returns the close code for an error.
func closeReason(err error) packet.Reason {
	switch {
	case errors.Is(err, packet.ErrTooLarge):
		return packet.PacketTooLarge
	case errors.Is(err, packet.ErrMalformed):
		return packet.MalformedPacket
	case errors.Is(err, errProtocol), errors.Is(err, packet.ErrVersion):
		return packet.ProtocolError
	}
	return packet.UnspecifiedError
}

// disconnectReason is as closeReason, but as exact as MQTT asks.
func disconnectReason(err error) packet.Reason {
	if fault, ok := errors.AsType[*packet.Fault](err); ok {
		return fault.Reason
	} else if errors.Is(err, errAlias) {
		return packet.TopicAliasInvalid
	}
	return closeReason(err)
}
