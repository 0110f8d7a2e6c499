package relay

import (
	"hash/maphash"
	"slices"
	"strings"

	"example.com/dormouse/internal/packet"
)

// routes picks the streams for the broker's messages. Nil means the control stream.
type routes struct {
	published uint64             // PUBLISH packets so far
	bytes     int                // in the topics below
	releases  map[uint16]*stream // where each PUBREC came from

	// In the dialect, the first topics get a stream each and the rest share
	// them. No stream is opened once sharing has begun, so a topic never moves.
	downlinks []topicStream
	sharing   bool

	// Otherwise a message goes to the stream that subscribed.
	subscriptions []topicStream
}

type topicStream struct {
	topic  string // a name or a filter
	stream *stream
}

var topicSeed = maphash.MakeSeed()

func (r *routes) downlink(topic string, device DeviceConn) *stream {
	for _, d := range r.downlinks {
		if d.topic == topic {
			return d.stream
		}
	}
	if !r.sharing && len(r.downlinks) < maxDownlinks {
		if w, err := device.Open(); err == nil {
			st := &stream{w: w}
			r.downlinks = append(r.downlinks, topicStream{strings.Clone(topic), st})
			r.bytes += len(topic)
			return st
		}
	}
	r.sharing = true
	if len(r.downlinks) == 0 {
		return nil
	}
	return r.downlinks[maphash.String(topicSeed, topic)%uint64(len(r.downlinks))].stream
}

func (r *routes) subscriber(topic string) *stream {
	for _, sub := range r.subscriptions {
		filter := sub.topic
		if shared, ok := strings.CutPrefix(filter, "$share/"); ok {
			_, filter, _ = strings.Cut(shared, "/")
		}
		if !sub.stream.broken && packet.Match(filter, topic) {
			return sub.stream
		}
	}
	return nil
}

func (r *routes) subscribe(filter string, st *stream) {
	if len(r.subscriptions) < maxSubscriptions {
		r.subscriptions = append(r.subscriptions, topicStream{filter, st})
		r.bytes += len(filter)
	}
}

func (r *routes) unsubscribe(filter string) {
	r.remove(func(sub topicStream) bool { return sub.topic == filter })
}

// forget hands the subscriptions of an ended stream to the control stream.
func (r *routes) forget(st *stream) {
	r.remove(func(sub topicStream) bool { return sub.stream == st })
}

func (r *routes) remove(matches func(topicStream) bool) {
	r.subscriptions = slices.DeleteFunc(r.subscriptions, func(sub topicStream) bool {
		if !matches(sub) {
			return false
		}
		r.bytes -= len(sub.topic)
		return true
	})
}

func (r *routes) expectRelease(id uint16, st *stream) { set(&r.releases, id, st) }

func (r *routes) release(id uint16) *stream {
	st := r.releases[id]
	delete(r.releases, id)
	if st == nil || st.ended {
		return nil
	}
	return st
}
