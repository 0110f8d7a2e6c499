package fakedisk

import (
	"maps"
	"math/rand/v2"
	"slices"
)

const sector = 32 // far less than a real one, so that small writes tear too

// AfterCut is the disk after a power cut and a new boot; d is left as it is.
// With no source of chance it forgets all that was not synced. With one it
// keeps some changes of names, and some sectors.
func (d *Disk) AfterCut(chance *rand.Rand) *Disk {
	defer d.lock()()
	names := maps.Clone(d.durable)
	for _, m := range d.moves {
		if chance != nil && chance.IntN(2) == 0 {
			m.apply(names)
		}
	}
	after := newDisk(d.machine)
	after.boot, after.uptime = d.boot+1, 0
	for _, name := range slices.Sorted(maps.Keys(names)) {
		after.Put(name, names[name].torn(chance))
		after.names[name].blocks = max(after.names[name].blocks, names[name].blocks)
	}
	return after
}

func (n *inode) torn(chance *rand.Rand) []byte {
	data := slices.Clone(n.durable)
	if chance == nil {
		return data
	}
	for at, end := n.clean, min(len(data), len(n.data)); at < end; at += sector {
		if chance.IntN(2) == 0 {
			copy(data[at:], n.data[at:min(at+sector, end)])
		}
	}
	if grown := len(n.data) - len(data); grown > 0 {
		for length := min(len(n.data), len(data)+chance.IntN(2*grown)); len(data) < length; {
			at := len(data)
			if data = append(data, n.data[at:min(length, at+sector)]...); chance.IntN(6) == 0 {
				clear(data[at:])
			}
		}
	}
	return data
}

// AfterKill is the disk that the next process finds: whole and unlocked, but no
// more synced. d is left as it is.
func (d *Disk) AfterKill() *Disk {
	defer d.lock()()
	copies := map[*inode]*inode{nil: nil}
	twin := func(n *inode) *inode {
		if _, ok := copies[n]; !ok {
			copies[n] = &inode{data: slices.Clone(n.data), durable: slices.Clone(n.durable), clean: n.clean, blocks: n.blocks}
		}
		return copies[n]
	}
	after := newDisk(d.machine)
	for name, n := range d.names {
		after.names[name] = twin(n)
	}
	for name, n := range d.durable {
		after.durable[name] = twin(n)
	}
	for _, m := range d.moves {
		after.moves = append(after.moves, move{m.from, m.to, twin(m.inode)})
	}
	return after
}
