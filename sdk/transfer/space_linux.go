package transfer

import "syscall"

func freeSpace(dir string) (bytes int64, known bool) {
	var s syscall.Statfs_t
	err := syscall.Statfs(dir, &s)
	return int64(s.Bavail * uint64(s.Bsize)), err == nil && s.Blocks > 0
}
