package persist

import "time"

// The meter goes with every entry of the journal, and calls for one once it has moved this far.
const meterBytes, meterTime = 2 << 10, 10 * time.Minute

// Meter returns the one that was last given to [Store.SetMeter].
func (s *Store) Meter() Meter {
	defer s.lock().Unlock()
	return s.meter
}

// SetMeter keeps m for the next Save that writes anything, or for Close. A Sync that has
// nothing else to do writes it without syncing, once it has moved by 2 KiB.
func (s *Store) SetMeter(m Meter) {
	defer s.lock().Unlock()
	s.pending.meter = s.pending.meter || m.Month != s.meter.Month || m.Wasted != s.meter.Wasted || m.Budget != 0 || s.meter.Budget != 0
	s.meter = m
}

// meterDue reports whether the meter has moved far enough for an entry. The caller holds mu.
func (s *Store) meterDue() bool {
	m, old := &s.meter, &s.savedMeter
	return s.pending.meter && (m.Month < old.Month || m.Month-old.Month >= meterBytes || m.Budget != 0 && m.Now.Sub(old.Now).Abs() >= meterTime)
}

// Pressing returns the newest urgent record in the normal queue, or 0. A power cut may forget it.
func (s *Store) Pressing() ID {
	defer s.lock().Unlock()
	return s.pressing
}
