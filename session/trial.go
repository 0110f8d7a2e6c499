package session

import "fmt"

// Under 3.1.1 a broker's only way to refuse a message is to hang up, and an
// outage looks the same. So a hang-up makes the oldest message in flight a
// suspect, and the next connection a trial: it sends nothing until the broker
// has answered both CONNECT and a ping, then the suspect alone. Only a hang-up
// there counts against the message. Dead links and timeouts never do.
type trial struct {
	wary   bool
	passed int // messages answered; each widens the window by one
}

// maxStrikes is the first hang-up and three trials.
const maxStrikes = 4

func (c *conn) trialAllows() bool {
	switch {
	case !c.wary:
		return true
	case c.passed == 0:
		return c.isAccepted() && len(c.pings) == 0 && len(c.flights) == 0
	}
	return len(c.flights) <= c.passed
}

// blame takes note of a hang-up, and sets aside a message that keeps causing one.
func (m *machine) blame(cause error) {
	c := m.conn
	if !c.isAccepted() {
		m.hangUps++
		return
	}
	f := c.oldest()
	if f == nil {
		return
	}
	m.out.changed = true
	if f.ID != m.saved.Suspect {
		m.saved.Suspect, m.saved.Strikes = f.ID, 1
	} else if c.wary && c.passed == 0 {
		m.saved.Strikes++
	}
	if m.saved.Strikes >= maxStrikes {
		reason := fmt.Errorf("%w, each time it was sent this message alone: check the topic, the size and the access rules", cause)
		m.out.rejected = append(m.out.rejected, rejection{f.Record, reason})
		m.saved.Suspect, m.saved.Strikes = 0, 0
		c.end = marked{cause, errRedial}
	}
}

// acquit notes that the broker has answered a message.
func (m *machine) acquit() {
	m.conn.passed++
	if m.saved.Suspect != 0 {
		m.saved.Suspect, m.saved.Strikes = 0, 0
		m.out.changed = true
	}
}
