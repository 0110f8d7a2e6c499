package persist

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
