package persist

import "time"

// These types are the format of all files but the journal. Each is a MessagePack
// array of its fields, so any change to one is a new format version.

type storedMessage struct {
	Topic           string // first, so that it can be read alone
	Payload         []byte
	QoS             uint8
	Flags           uint8
	Expiry          *lifetime
	ContentType     string
	ResponseTopic   string
	CorrelationData []byte
	Properties      []Property
}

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
