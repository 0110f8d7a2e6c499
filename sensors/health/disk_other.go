//go:build !linux

package health

func (d *Dev) diskFree() (float64, error) { return 0, errAbsent }
