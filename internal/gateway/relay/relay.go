// Package relay joins the streams of one device to one broker connection, by the
// rules of docs/wire.md. It acknowledges nothing to a device that the broker has not,
// and does not dial the broker until the device has been admitted.
//
// A session runs one goroutine for the broker's packets, one that accepts
// streams, and one for each stream that the device has open. Writers to the
// device exist only while they have something to write. Both directions gather
// packets for as long as their reader has another ready, then write once.
package relay

import (
	"context"
	"io"
	"log/slog"
	"net"
	"net/netip"
	"sync/atomic"
	"time"

	"github.com/VictoriaMetrics/metrics"

	"example.com/dormouse/internal/gateway/budget"
	"example.com/dormouse/internal/packet"
)

// Limits of one session.
const (
	window           = 1024      // QoS 1 messages that a device may have unacknowledged
	defaultQuota     = 20        // unacknowledged messages at a broker that cannot state a limit
	maxConnect       = 256 << 10 // bytes in CONNECT
	maxAliases       = 32        // topic aliases on a stream
	maxDownlinks     = 16        // streams opened towards a device
	maxSubscriptions = 256       // filters tied to data streams; the rest use the control stream
	maxQueued        = 4 << 20   // bytes waiting for a device before the broker is left unread
	maxGathered      = 64 << 10  // bytes gathered for the broker before they must be written
	maxReadAhead     = 256 << 10 // bytes read from a stream that waits for another's PUBREL

	connectTimeout = time.Minute // for the device's CONNECT and its admission
	dialTimeout    = 5 * time.Second
	connackTimeout = 30 * time.Second
	drainTimeout   = 2 * time.Second  // for the broker to read our last bytes and close
	lingerTimeout  = 10 * time.Second // for the device to do the same
	connackHold    = 5 * time.Millisecond
	pubackHold     = time.Millisecond
	batchHold      = 20 * time.Millisecond // for the rest of a batch's PUBACKs, which pack into a few bytes
)

// DeviceConn is a device's connection.
type DeviceConn interface {
	// Dialect reports whether the device speaks the gateway's dialect.
	Dialect() bool
	// Packs reports whether it has agreed to the frames of package pack, and with them to notes.
	Packs() bool
	// Accept returns the device's next stream, starting with the control
	// stream, and fails once the connection has ended. Closing a stream ends only
	// the gateway's side of it.
	Accept() (io.ReadWriteCloser, error)
	// Open returns a new stream towards the device, or fails at once.
	Open() (io.WriteCloser, error)
	// Admit returns once the device's data is known to be no replay.
	Admit(Hello) (Admission, error)
	// Close ends the connection, which fails every read and write. Only the
	// first call counts.
	Close(packet.Reason)
	// Done is closed when the connection has ended.
	Done() <-chan struct{}
	// IsCleanClose reports whether an error of Accept is the device's normal close.
	IsCleanClose(error) bool
}

// Hello is what a device has said of itself, up to CONNECT.
type Hello struct {
	User     string // the certificate's name, or else the one in CONNECT
	ClientID string
	Number   uint64                  // the connection number, or 0
	Time     packet.Optional[uint32] // see [packet.NoteTime]
	OnHold   func()                  // is called before its early data is made to wait
}

// Admission says on what terms a device was let in.
type Admission struct {
	Early bool // in early data, without waiting for the handshake
	Held  bool // its early data had to wait for the handshake
	Renew bool // its ticket should be replaced
}

// BrokerConn is a connection to the broker.
type BrokerConn interface {
	net.Conn
	CloseWrite() error
}

// Relay serves the devices of one broker.
type Relay struct {
	Dial      func(context.Context) (BrokerConn, error)
	MaxPacket int                    // bytes, in either direction
	Password  atomic.Pointer[[]byte] // for the broker, beside each name that a certificate proved
	Roomy     bool                   // under 3.1.1 the broker is known to take defaultQuota messages at QoS 2

	OwnTopics    bool     // a device with a name is kept to the topics under it
	BackEnds     []string // the names that are not
	CommonTopics []string // the first levels that every device may use all the same
	ReplyKey     []byte   // seals the response topics of requests to such a device

	Uplink, Downlink *metrics.Counter // messages
	Missed           *metrics.Counter // messages that could not be passed to a device
	Refused          *metrics.Counter // devices, by the broker
	DialFailures     *metrics.Counter

	trust311, trust5 trust
	refusals         refusals
}

// A Peer is what the gateway knows of a device before its first packet.
type Peer struct {
	Name    string // that its certificate proved, or empty
	Addr    netip.Addr
	Account *budget.Account // the caller closes it, which frees all that the session counted
}

// Serve relays for one device until either side leaves or ctx ends. It closes
// the connection, and leaves no goroutine behind.
func (r *Relay) Serve(ctx context.Context, device DeviceConn, peer Peer, presence *Presence, log *slog.Logger) {
	s := &session{relay: r, device: device, Peer: peer, presence: presence, log: log, dialect: device.Dialect(), packs: device.Packs()}
	s.notes = s.dialect || s.packs
	s.changed.L = &s.mu
	s.downlink.Account, s.tables.Account = peer.Account, peer.Account
	s.allowance = allowance{maxUnaccepted, maxUnaccepted}
	s.run(ctx)
}

func (r *Relay) trust(v packet.Version) *trust {
	if v == packet.V311 {
		return &r.trust311
	}
	return &r.trust5
}
