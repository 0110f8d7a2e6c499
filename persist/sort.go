package persist

import "sort"

// sortBy puts s in rising order of key. It avoids [slices.SortFunc], which adds
// a whole sort to the executable for each type of element.
func sortBy[T any](s []T, key func(T) uint64) {
	sort.Slice(s, func(i, j int) bool { return key(s[i]) < key(s[j]) })
}
