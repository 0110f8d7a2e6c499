// Package topics knows which topics a queue may hold, so that an urgent message
// does not overtake its own.
package topics

import (
	"maps"
	"slices"

	"example.com/dormouse/persist/internal/spans"
)

// Max is the most topics that a Set tells apart.
const Max = 256

// A Table is a Set as it is stored, and part of the disk format.
type Table struct {
	Any   uint64
	Marks []Mark
}

// A Mark is the newest record of a topic.
type Mark struct {
	Hash uint32
	Seq  uint64
}

// A Set is the topics of a queue. It may err towards yes, which costs only speed.
type Set struct {
	last map[uint32]uint64 // by hash: the topic's newest record
	any  uint64            // records up to this one may have any topic
}

// Hash stands for a topic.
func Hash[T string | []byte](topic T) uint32 {
	h := uint32(2166136261) // FNV-1a, without the allocations of hash/fnv
	for i := range len(topic) {
		h = (h ^ uint32(topic[i])) * 16777619
	}
	return h
}

// Holds reports whether a record from head on may have the topic.
func (t *Set) Holds(hash uint32, head uint64) bool {
	return max(t.any, t.last[hash]) >= head
}

// Add notes a record. Those before head are gone.
func (t *Set) Add(hash uint32, seq, head uint64) {
	if t.last == nil {
		t.last = map[uint32]uint64{}
	}
	t.last[hash] = seq
	if len(t.last) > Max {
		t.prune(head)
	}
	if len(t.last) > Max {
		t.any = slices.Sorted(maps.Values(t.last))[Max/2]
		t.prune(head)
	}
}

func (t *Set) prune(head uint64) {
	maps.DeleteFunc(t.last, func(_ uint32, seq uint64) bool { return seq < head || seq <= t.any })
}

// Pack names the newest topics, up to limit.
func (t *Set) Pack(head uint64, limit int) *Table {
	t.prune(head)
	p := &Table{Any: t.any}
	for hash, seq := range t.last {
		p.Marks = append(p.Marks, Mark{hash, seq})
	}
	spans.SortBy(p.Marks, func(m Mark) uint64 { return m.Seq })
	if excess := len(p.Marks) - limit; excess > 0 {
		p.Any, p.Marks = p.Marks[excess-1].Seq, p.Marks[excess:]
	}
	return p
}

// Unpack leaves out the records before head.
func (p *Table) Unpack(head uint64) Set {
	t := Set{any: p.Any}
	for _, m := range p.Marks {
		t.Add(m.Hash, m.Seq, head)
	}
	return t
}
