package session

import (
	"fmt"
	"time"

	"example.com/dormouse/persist"
)

// Under 3.1.1 a broker's only way to refuse a message is to hang up, and an
// outage looks the same. So a hang-up makes the oldest message in flight a
// suspect, and the next connection a trial: it sends nothing until the broker
// has answered both CONNECT and a ping, then the suspect alone. Only a prompt
// hang-up there counts against the message. Dead links and timeouts never do.
//
// A broker with a full disk would fail every message that way. So after a short
// run of convictions it is the broker that is in doubt, and nothing more is set
// aside until it takes a message. Lest a long run of bad ones block the rest,
// some trials then send a witness instead: a later message on another topic.
type trial struct {
	wary    bool
	passed  int    // messages answered; each widens the window by one
	doubt   bool   // the broker is in doubt
	accused string // if this connection is for a witness, the suspect's topic
}

// The saved Strikes count from the last message that the broker answered:
// maxStrikes for each conviction, and the rest against the suspect.
const (
	maxStrikes = 4 // the first hang-up and three trials
	maxRun     = 3 // convictions before the broker is in doubt
	promptly   = 1500 * time.Millisecond

	// A witness is on one of the first few topics among the first few messages.
	witnessTopics = 8
	witnessReach  = 4096
)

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
	c, s := m.conn, &m.saved
	if !c.isAccepted() {
		m.hangUps++
		return
	}
	f := c.oldest()
	if f == nil || c.accused != "" || m.hesitated() {
		return
	}
	m.out.changed = true
	alone := c.wary && c.passed == 0
	run := min(s.Strikes/maxStrikes, maxRun) * maxStrikes
	switch {
	case alone && f.Topic == m.badTopic:
		s.Strikes = max(run, 1)
		m.convict(f, cause)
	case alone && c.doubt:
		c.end = fmt.Errorf("%w, as it does over every message: check its disk and its access rules", cause)
	case f.ID != s.Suspect:
		s.Suspect, s.Strikes = f.ID, run+1
	case alone:
		if s.Strikes++; s.Strikes%maxStrikes == 0 {
			m.convict(f, cause)
		}
	}
}

// hesitated reports whether the broker was silent for a while before it hung
// up. A refusal is prompt; this is a timeout inside the broker, such as a
// cluster's that has lost its leader.
func (m *machine) hesitated() bool {
	c := m.conn
	roundTrip := c.accepted.Sub(c.began)
	return !c.silence.IsZero() && m.now.Sub(c.silence) > promptly+4*roundTrip
}

func (m *machine) convict(f *flight, cause error) {
	reason := fmt.Errorf("%w, each time it was sent this message alone: check the topic, the size and the access rules", cause)
	m.out.rejected = append(m.out.rejected, rejection{f.Record, reason})
	m.saved.Suspect = 0
	m.conn.end = marked{cause, errRedial}
}

// acquit notes that the broker has answered a message on topic.
func (m *machine) acquit(topic string) {
	c := m.conn
	c.passed++
	if c.accused != "" {
		m.badTopic = c.accused
	} else if topic == m.badTopic {
		m.badTopic = ""
	}
	if m.saved.Strikes != 0 {
		m.saved.Suspect, m.saved.Strikes = 0, 0
		m.out.changed = true
	}
}

// callWitness decides whether a new connection's broker is in doubt, and if so
// picks its witness. The topics take turns, the suspect's own among them. A
// user who has dealt with what was set aside has allowed another run.
func (l *loop) callWitness() {
	c := l.m.conn
	c.doubt = l.m.saved.Strikes >= maxRun*maxStrikes && l.store.Summary().Rejected >= maxRun
	if !c.doubt {
		return
	}
	firsts := l.firstOfEachTopic()
	if len(firsts) == 0 || firsts[0].Topic == l.m.badTopic {
		return
	}
	if turn := c.broker.Flight % uint64(len(firsts)); turn > 0 && !l.m.holdsVolatile(firsts[turn].Topic) {
		c.accused, l.witness = firsts[0].Topic, cursor{head: firsts[turn]}
	}
}

// firstOfEachTopic returns records that can be sent without upsetting the
// order of any topic. It stops at a read error, which the feeder will report.
func (l *loop) firstOfEachTopic() (firsts []persist.Record) {
	seen := make(map[string]bool)
	for _, urgent := range []bool{true, false} {
		var after persist.ID
		for read := 0; ; read++ {
			r, ok, err := l.store.Next(urgent, after)
			if err != nil || read == witnessReach || len(firsts) == witnessTopics {
				return firsts
			}
			if !ok {
				break
			}
			if after = r.ID; !seen[r.Topic] {
				seen[r.Topic], firsts = true, append(firsts, r)
			}
		}
	}
	return firsts
}

// feedWitness sends the witness, and makes way for the suspect once the broker
// has answered.
func (l *loop) feedWitness() {
	if l.witness.head.ID != 0 {
		l.offer(&l.witness)
	}
	if l.witness.head.ID == 0 && len(l.m.conn.flights) == 0 {
		l.m.reconnect()
	}
}
