//go:build !linux

package statefile

func (dataFile) Reserve(int64) error { return nil }
