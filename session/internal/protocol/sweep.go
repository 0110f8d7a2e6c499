package protocol

import (
	"example.com/dormouse/internal/packet"
	"example.com/dormouse/persist"
	"example.com/dormouse/session/internal/failure"
)

// A folder restored from a backup uses packet ids again, and the broker may still hold
// any of them for a QoS 2 message that was sent since. It would take a new message for
// a repeat of that one. So the client sweeps: it sends a PUBREL for each id, once. To
// spread the cost, the sweep keeps only just ahead of the QoS 2 messages.
//
// A broker without QoS 2 may ignore a PUBREL or hang up on it, as one in an outage does.
// After enough of that, one message goes unswept, and its answer tells which it was.
const (
	minSweep, maxSweep = 32, 1024 // ids in a round trip
	hurriedSweep       = 4096     // ids, each time that the broker has no room

	sweepID persist.ID = 1 // stands for the sweep as a suspect; no record has it
)

// FullSweep covers every packet id of both queues. While From is 0, it counts from
// the first record that has never been sent.
func FullSweep() [2]persist.Sweep { return [2]persist.Sweep{{To: normalIDs}, {To: urgentIDs}} }

// startSweep returns the sweep of id's queue, which starts at id if it has yet to.
func (m *Machine) startSweep(id persist.ID) *persist.Sweep {
	s := &m.saved.Sweep[id&1]
	if s.From == 0 && s.To != 0 {
		s.From, s.To, m.changed = id.Seq(), id.Seq()+s.To, true
	}
	return s
}

// sweep releases the next ids that must be free before r is sent, and reports
// whether there are any. No PUBREL is unanswered when it is called.
func (m *Machine) sweep(r *persist.Record) bool {
	c, saved := m.conn, &m.saved
	if saved.Suspect == sweepID && saved.Strikes >= maxHangUps {
		return false
	}
	if !r.Sent {
		m.startSweep(r.ID)
	}
	if last := c.sweeping; last != 0 {
		saved.Sweep[last&1].From, c.sweeping, m.changed = last.Seq()+1, 0, true
	}
	for i, s := range saved.Sweep {
		goal := m.sweepTo[i]
		if r.QoS == 2 && int(r.ID&1) == i && (!r.Sent || r.ID <= saved.Refusals.Passed) {
			goal = max(goal, r.ID.Seq()+1)
		}
		if s.From == 0 || s.From >= min(goal, s.To) {
			continue
		}
		// Alone, so that no id is in use, and a hang-up can have no other cause.
		if c.isAccepted() && len(c.unacked)+c.births == 0 {
			for seq := s.From; seq < min(max(goal, s.From+minSweep), s.From+maxSweep, s.To); seq++ {
				c.sweeping = persist.ID(seq<<1) | persist.ID(i)
				c.release(c.sweeping).moot = true
			}
			c.queueOf(c.sweeping).since = m.now
		}
		return true
	}
	return false
}

// hurrySweep looks at why a connection has ended. If the broker has no room, ids that
// the sweep is far from may be what fills its window.
func (m *Machine) hurrySweep(cause error) {
	if c := m.conn; failure.HasReason(cause, packet.QuotaExceeded) || failure.HasReason(cause, packet.ReceiveMaximumExceeded) {
		for i, last := range [...]persist.ID{c.normal.after, c.urgent.after | 1} {
			m.sweepTo[i] = m.startSweep(last+2).From + hurriedSweep
		}
	}
}

// endSweep is for a broker that holds no ids: it has no session, or no QoS 2.
func (m *Machine) endSweep() {
	m.saved.Sweep, m.conn.sweeping, m.changed = [2]persist.Sweep{}, 0, true
}
