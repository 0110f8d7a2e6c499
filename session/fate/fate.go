// Package fate has the reports in which a client says what became of each message
// and each connection. A program hears them through sdk.Config.OnReport. The
// client's log and the counts of its Status are made from the same reports.
package fate

import "example.com/dormouse/persist"

// A Report tells of one thing that happened.
type Report struct {
	Kind Kind
	// Err is the reason. Every kind has one but Delivered, Connected and
	// Recovered, and Disconnected after Sleep or Close.
	Err error

	// Count is how many messages it is about: 0 for a connection, and otherwise 1
	// unless the kind says more.
	Count int
	// ID names a stored message. It is 0 at QoS 0, and if damage has hidden it.
	ID persist.ID
	// Topic is empty where the client no longer has the message: once it is
	// Delivered, Dropped, Expired or Damaged, and for a Count of several.
	Topic string
	// Own marks a message that this client published, and not an earlier process or sdk.Store.
	Own bool
}

// A Kind says what happened. Later versions may add kinds.
type Kind string

// What became of a message that was published. A stored one ends as one of the first five.
// One of QoS 0 is reported only if it may not have arrived.
const (
	Delivered Kind = "delivered" // the broker has acknowledged it
	Rejected  Kind = "rejected"  // the broker will not take it; unless its QoS is 0, it is set aside
	Dropped   Kind = "dropped"   // it made room for a newer one
	Expired   Kind = "expired"   // its time ran out before it could be sent
	Damaged   Kind = "damaged"   // its file cannot be read

	Unconfirmed Kind = "unconfirmed" // a connection or the client ended with no proof that Count messages of QoS 0 arrived
	Downgraded  Kind = "downgraded"  // a broker without QoS 2 took it at QoS 1
	Resent      Kind = "resent"      // the session is gone, so Count messages of QoS 2 go again, and may repeat
	Unexpiring  Kind = "unexpiring"  // MQTT 3.1.1 cannot carry its expiry, so the broker may pass it on late
)

// What became of a message that was received, other than being handled.
const (
	Postponed Kind = "postponed" // a handler failed, and will be tried again
	Unhandled Kind = "unhandled" // its handler kept failing, or it matched no subscription, and it is set aside
	Stale     Kind = "stale"     // it expired while it waited for its handler
	Missed    Kind = "missed"    // it was too large or malformed, or of QoS 0 with no handler to take it
)

// What became of a connection, or of the client.
const (
	Connected    Kind = "connected"    // the broker has accepted a connection
	Disconnected Kind = "disconnected" // that connection has ended
	Failed       Kind = "failed"       // an attempt has, before it was accepted
	Unsubscribed Kind = "unsubscribed" // the broker has refused the subscription to Topic

	Deferred  Kind = "deferred"  // the budget has begun to hold back a wake, or messages
	Stalled   Kind = "stalled"   // the client is stuck, or is now stuck for another reason
	Recovered Kind = "recovered" // it no longer is
	Warning   Kind = "warning"   // it goes on, but a person should know: of a new client id, say, or a failing disk
)
