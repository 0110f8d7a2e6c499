package persist

import "sort"

func convert[From, To any](from []From, f func(From) To) (to []To) {
	for _, v := range from {
		to = append(to, f(v))
	}
	return to
}

// clone returns nil for an empty list.
func clone[T any](s []T) []T { return append([]T(nil), s...) }

func orNil[T any](s []T) []T {
	if len(s) == 0 {
		return nil
	}
	return s
}

// sortBy puts s in rising order of key. It avoids [slices.SortFunc], which adds
// a whole sort to the executable for each type of element.
func sortBy[T any](s []T, key func(T) uint64) {
	sort.Slice(s, func(i, j int) bool { return key(s[i]) < key(s[j]) })
}
