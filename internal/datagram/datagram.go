// Package datagram holds what Dormouse does to QUIC's datagrams on their way to
// and from the socket: trimming, holding, dropping and repeating. To QUIC each
// is something that a network might do. None has a socket, a lock or a clock.
package datagram

import (
	"hash/crc32"

	"github.com/quic-go/quic-go/quicvarint"
)

// The first byte of a QUIC version 1 packet (RFC 9000, 17.2).
const (
	formAndType   = 0b1011_0000
	typeInitial   = 0b1000_0000
	typeEarly     = 0b1001_0000
	typeHandshake = 0b1010_0000
	longHeader    = 0b1000_0000
)

func startsWith(p []byte, kind byte) bool { return len(p) > 0 && p[0]&formAndType == kind }

// IsHandshake reports whether a datagram is part of a handshake, and not just
// the application's data.
func IsHandshake(p []byte) bool {
	return len(p) > 0 && p[0]&longHeader != 0 && !startsWith(p, typeEarly)
}

// IsInitialAck reports whether a server's datagram is an Initial too small to need
// an acknowledgement of its own (RFC 9000, 14.1).
func IsInitialAck(p []byte) bool {
	return startsWith(p, typeInitial) && len(p) < Size && len(skipPacket(p)) == 0
}

// IsHello reports whether a client's datagram may start a handshake.
func IsHello(p []byte) bool { return len(p) >= Size && startsWith(p, typeInitial) && !hasKeys(p) }

// hasKeys reports whether the sender of p has the keys of the handshake, and so
// has the other side's hello.
func hasKeys(p []byte) bool { return startsWith(Trim(p), typeHandshake) }

// Trim drops an Initial packet that has a Handshake packet behind it.
// Such an Initial is an acknowledgement padded to 1200 bytes, and the server
// discards its Initial keys on reading what follows (RFC 9001, 4.9.1).
func Trim(datagram []byte) []byte {
	if rest := skipPacket(datagram); startsWith(datagram, typeInitial) && startsWith(rest, typeHandshake) {
		return rest
	}
	return datagram
}

// skipPacket returns what follows the first packet of p, if that has a long header.
func skipPacket(p []byte) []byte {
	const firstByteAndVersion = 5
	if len(p) < firstByteAndVersion || p[0]&longHeader == 0 {
		return nil
	}
	// Two connection ids, an Initial's token, and the payload, each after its
	// length. An id is under 64 bytes, so its length byte is a varint too.
	fields, rest := 3, p[firstByteAndVersion:]
	if startsWith(p, typeInitial) {
		fields++
	}
	for range fields {
		length, n, err := quicvarint.Parse(rest)
		if err != nil || length > uint64(len(rest)-n) {
			return nil
		}
		rest = rest[n+int(length):]
	}
	return rest
}

// Seen remembers recent datagrams, in as many places as it is made with.
type Seen []uint32

// Again reports whether p is an exact copy of one that it has been shown.
func (s Seen) Again(p []byte) bool {
	sum := crc32.ChecksumIEEE(p)
	place := &s[sum%uint32(len(s))]
	again := *place == sum
	*place = sum
	return again
}
