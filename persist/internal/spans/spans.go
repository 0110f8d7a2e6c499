// Package spans keeps sets of sequence numbers.
package spans

import (
	"math"
	"slices"
	"sort"
)

// A Span is the numbers from Start up to but not including End.
type Span struct{ Start, End uint64 }

// A Set is a set of sequence numbers that mostly come in runs.
type Set struct {
	List  []Span // in order; no two touch
	Count uint64
}

// search returns the index of the first span that ends at or after n.
func (s *Set) search(n uint64) int {
	return sort.Search(len(s.List), func(i int) bool { return s.List[i].End >= n })
}

// Add takes in a run, and reports whether the set grew.
func (s *Set) Add(start, end uint64) bool {
	if start >= end {
		return false
	}
	before := s.Count
	i := s.search(start)
	j := i
	for ; j < len(s.List) && s.List[j].Start <= end; j++ {
		start, end = min(start, s.List[j].Start), max(end, s.List[j].End)
		s.Count -= s.List[j].End - s.List[j].Start
	}
	s.List = append(s.List[:i], append([]Span{{start, end}}, s.List[j:]...)...)
	s.Count += end - start
	return s.Count != before
}

// Remove takes n out of the set.
func (s *Set) Remove(n uint64) {
	i := s.search(n + 1)
	if i == len(s.List) || s.List[i].Start > n {
		return
	}
	old := s.List[i]
	s.List = slices.Delete(s.List, i, i+1)
	s.Count -= old.End - old.Start
	s.Add(old.Start, n)
	s.Add(n+1, old.End)
}

// Gap returns the first run of numbers, from n on, that are not in the set.
func (s *Set) Gap(n uint64) Span {
	i := s.search(n)
	if i < len(s.List) && s.List[i].Start <= n {
		n = s.List[i].End
		i++
	}
	if i < len(s.List) {
		return Span{n, s.List[i].Start}
	}
	return Span{n, math.MaxUint64}
}
