package persist

import (
	"maps"
	"slices"
)

const maxTopics = 256

// topics knows which topics the normal queue may hold, so that an urgent message
// does not overtake its own. It may err towards yes, which costs only speed.
type topics struct {
	last map[uint32]uint64 // by hash: the topic's newest record
	any  uint64            // records up to this one may have any topic
}

func hashTopic[T string | []byte](topic T) uint32 {
	h := uint32(2166136261) // FNV-1a, without the allocations of hash/fnv
	for i := range len(topic) {
		h = (h ^ uint32(topic[i])) * 16777619
	}
	return h
}

// holds reports whether a record from head on may have the topic.
func (t *topics) holds(hash uint32, head uint64) bool {
	return max(t.any, t.last[hash]) >= head
}

func (t *topics) add(hash uint32, seq, head uint64) {
	if t.last == nil {
		t.last = map[uint32]uint64{}
	}
	t.last[hash] = seq
	if len(t.last) > maxTopics {
		t.prune(head)
	}
	if len(t.last) > maxTopics {
		t.any = slices.Sorted(maps.Values(t.last))[maxTopics/2]
		t.prune(head)
	}
}

func (t *topics) prune(head uint64) {
	maps.DeleteFunc(t.last, func(_ uint32, seq uint64) bool { return seq < head || seq <= t.any })
}

// pack names the newest topics, up to limit.
func (t *topics) pack(head uint64, limit int) *storedTopics {
	t.prune(head)
	p := &storedTopics{Any: t.any}
	for hash, seq := range t.last {
		p.Marks = append(p.Marks, topicMark{hash, seq})
	}
	sortBy(p.Marks, func(m topicMark) uint64 { return m.Seq })
	if excess := len(p.Marks) - limit; excess > 0 {
		p.Any, p.Marks = p.Marks[excess-1].Seq, p.Marks[excess:]
	}
	return p
}

func (p *storedTopics) unpack(head uint64) topics {
	t := topics{any: p.Any}
	for _, m := range p.Marks {
		t.add(m.Hash, m.Seq, head)
	}
	return t
}
