package fakedisk

import "slices"

// A Backup is the content of each file, by name.
type Backup map[string][]byte

// Backup copies the files as they are now, synced or not.
func (d *Disk) Backup() Backup {
	defer d.lock()()
	b := Backup{}
	for name, n := range d.names {
		b[name] = slices.Clone(n.data)
	}
	return b
}

// Restore is the unlocked disk that holds just the files of b, durably, on the same
// machine. d is left as it is.
func (d *Disk) Restore(b Backup) *Disk {
	defer d.lock()()
	after := newDisk(d.machine)
	after.restores++
	for name, data := range b {
		after.Put(name, slices.Clone(data))
	}
	return after
}
