package spans

import (
	"cmp"
	"slices"
)

// SortBy puts s in rising order of key. It sorts pointers, since the code for those is
// shared, where each other type of element would add a whole sort to the executable.
func SortBy[T any](s []T, key func(T) uint64) {
	old, order := slices.Clone(s), make([]*T, len(s))
	for i := range old {
		order[i] = &old[i]
	}
	slices.SortFunc(order, func(a, b *T) int { return cmp.Compare(key(*a), key(*b)) })
	for i, p := range order {
		s[i] = *p
	}
}
