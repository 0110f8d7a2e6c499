// Package datagram holds what the client does to QUIC's datagrams on their way
// to the socket: trimming, holding, postponing and repeating. To QUIC each is
// something that a network might do. None has a socket, a lock or a clock.
package datagram

import "github.com/quic-go/quic-go/quicvarint"

// The first byte of a QUIC version 1 packet (RFC 9000, 17.2).
const (
	formAndType   = 0b1011_0000
	typeInitial   = 0b1000_0000
	typeHandshake = 0b1010_0000
)

// IsInitial reports whether a datagram starts with an Initial packet.
func IsInitial(p []byte) bool { return len(p) > 0 && p[0]&formAndType == typeInitial }

// Trim drops an Initial packet that has a Handshake packet behind it.
// Such an Initial is an acknowledgement padded to 1200 bytes, and the server
// discards its Initial keys on reading what follows (RFC 9001, 4.9.1).
func Trim(datagram []byte) []byte {
	const firstByteAndVersion = 5
	if !IsInitial(datagram) || len(datagram) < firstByteAndVersion {
		return datagram
	}
	// Two connection ids, the token and the payload, each after its length.
	// An id is under 64 bytes, so its length byte is a varint too.
	rest := datagram[firstByteAndVersion:]
	for range 4 {
		length, n, err := quicvarint.Parse(rest)
		if err != nil || length >= uint64(len(rest)-n) {
			return datagram
		}
		rest = rest[n+int(length):]
	}
	if rest[0]&formAndType != typeHandshake {
		return datagram
	}
	return rest
}
