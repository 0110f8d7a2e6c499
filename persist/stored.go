package persist

import "time"

// These types are the disk format. Each is a MessagePack array of its fields,
// so any change to one is a new format version. The exception is what follows a
// journal's entry: see more.

//go:generate go tool msgp -unexported -io=false -tests=false

//msgp:tuple storedMessage storedProperty lifetime instant storedTopics topicMark
//msgp:tuple entry progress storedSession storedSubscription storedBroker storedLimits
//msgp:tuple storedAside storedTicket storedPath storedDigest storedAttempt storedSweep tally

type storedMessage struct {
	Topic           string // first, so that it can be read alone
	Payload         []byte
	QoS             uint8
	Flags           uint8
	Expiry          *lifetime
	ContentType     string
	ResponseTopic   string
	CorrelationData []byte
	Properties      []storedProperty
}

type storedProperty struct{ Name, Value string }

type lifetime struct {
	Length time.Duration
	Start  instant
}

// An instant is a reading of both clocks.
type instant struct {
	Boot   uint64
	Uptime time.Duration
	Wall   time.Time
}

type storedTopics struct {
	Any   uint64
	Marks []topicMark
}

type topicMark struct {
	Hash uint32
	Seq  uint64
}

// An entry is one write to the journal. It holds all progress, so that it
// makes up for the loss of earlier entries, but a session or broker only if changed.
type entry struct {
	Queues   [2]progress
	Lost     [3]uint64 // by Loss
	Received []uint16
	Base     uint64 // the number of the entry that brought the session now in force
	Session  *storedSession
	Brokers  []storedBroker
	More     more `msg:"-"`
}

// more may follow an entry in its frame. It and its parts are maps, and a reader
// skips what it does not know, so it can grow within a format version. It must
// hold nothing whose loss would lose a message.
type more struct {
	Brokers []moreBroker   `msg:"b,omitempty"` // one for each of the entry's
	Session *moreSession   `msg:"s,omitempty"` // if the entry has one
	Digests []storedDigest `msg:"d,omitempty"`

	Abandoned []uint64        `msg:"x,omitempty"` // the released IDs whose records were dropped
	Aside     *tally          `msg:"a,omitempty"`
	Attempts  []storedAttempt `msg:"t,omitempty"`
	Samples   int64           `msg:"n,omitempty"`
}

// A tally sums up the files of the messages set aside.
type tally struct {
	Names uint32 // a digest, which tells whether Bytes is still true
	Bytes int64
}

type moreSession struct {
	SetAside uint8         `msg:"a,omitempty"`
	Rounds   uint8         `msg:"r,omitempty"`
	Passed   uint64        `msg:"p,omitempty"`
	Stall    string        `msg:"s,omitempty"`
	Board    string        `msg:"b,omitempty"`
	Sweep    []storedSweep `msg:"w,omitempty"`
	Stamp    uint32        `msg:"c,omitempty"`
}

type storedSweep struct{ From, To uint64 }

type storedAttempt struct {
	PacketID uint16
	Sum      uint32
	Failures uint8
	Served   []uint32
	Done     bool
}

type storedDigest struct {
	PacketID uint16
	Sum      uint32
}

type moreBroker struct {
	Path      storedPath    `msg:"p"`
	Wary      uint8         `msg:"w,omitempty"`
	FirstHeld time.Duration `msg:"f,omitempty"`
	NextHeld  time.Duration `msg:"n,omitempty"`
}

type storedPath struct {
	Fastest, Slowest, Doubtful time.Duration
	Timeouts                   uint8
	UDPForgotten, TCPForgotten time.Duration
}

// progress gives its lists as differences, which mostly take one byte each.
type progress struct {
	Next, Sent uint64
	Done       []uint64 // start and end of each span
	Released   []uint64
}

type storedSession struct {
	ClientID      string
	Subscriptions []storedSubscription
	Unsubscribed  []string
	Subscribed    bool
	Suspect       uint64
	Strikes       uint8
	TimeFloor     time.Time
	LastBroker    string
}

type storedSubscription struct {
	Filter                                   string
	QoS                                      uint8
	NoLocal, RetainAsPublished, SkipRetained bool
}

type storedBroker struct {
	URL           string
	Flight        uint64 // the connection number, named as in [Broker]
	Address       []byte
	Version       uint8
	Limits        storedLimits
	SkipQUIC      uint8
	SkipQUICUntil time.Time
}

type storedLimits struct {
	Known                               bool
	Receive, Window, Aliases, KeepAlive uint16
	PacketSize                          uint32
	QoS                                 uint8
	Retain                              bool
}

type storedAside struct {
	Message storedMessage
	Reason  string
	Time    time.Time
}

type storedTicket struct {
	Server          string
	Binding         [32]byte
	Identity, State []byte
	Saved           time.Time
}
