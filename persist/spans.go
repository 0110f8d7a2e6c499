package persist

import (
	"slices"
	"sort"
)

// A span is the numbers from start up to but not including end.
type span struct{ start, end uint64 }

// spans is a set of sequence numbers that mostly come in runs.
type spans struct {
	list  []span // in order; no two touch
	count uint64
}

// search returns the index of the first span that ends at or after n.
func (s *spans) search(n uint64) int {
	return sort.Search(len(s.list), func(i int) bool { return s.list[i].end >= n })
}

// add reports whether the set grew.
func (s *spans) add(start, end uint64) bool {
	if start >= end {
		return false
	}
	before := s.count
	i := s.search(start)
	j := i
	for ; j < len(s.list) && s.list[j].start <= end; j++ {
		start, end = min(start, s.list[j].start), max(end, s.list[j].end)
		s.count -= s.list[j].end - s.list[j].start
	}
	s.list = slices.Replace(s.list, i, j, span{start, end})
	s.count += end - start
	return s.count != before
}

// remove takes n out of the set.
func (s *spans) remove(n uint64) {
	i := s.search(n + 1)
	if i == len(s.list) || s.list[i].start > n {
		return
	}
	old := s.list[i]
	s.list = slices.Delete(s.list, i, i+1)
	s.count -= old.end - old.start
	s.add(old.start, n)
	s.add(n+1, old.end)
}

// gap returns the first run of numbers, from n on, that are not in the set.
func (s *spans) gap(n uint64) span {
	i := s.search(n)
	if i < len(s.list) && s.list[i].start <= n {
		n = s.list[i].end
		i++
	}
	if i < len(s.list) {
		return span{n, s.list[i].start}
	}
	return span{n, maxSeq}
}
