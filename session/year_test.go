//go:build !race && !arm

package session

import (
	"context"
	"flag"
	"math/rand/v2"
	"runtime"
	"slices"
	"strconv"
	"testing"
	"time"

	"example.com/dormouse/internal/clock"
	"example.com/dormouse/internal/clock/backoff"
	"example.com/dormouse/internal/lab/fakedisk"
	"example.com/dormouse/internal/reach"
	"example.com/dormouse/internal/statefile"
	"example.com/dormouse/persist"
	"example.com/dormouse/session/fate"
	"example.com/dormouse/session/internal/budget"
	"example.com/dormouse/session/internal/lifecycle"
	"example.com/dormouse/session/internal/settings"
)

var (
	yearSeeds = flag.Int("year.seeds", 4, "how many years to simulate")
	yearFirst = flag.Int("year.first", 0, "the seed of the first")
)

const (
	aDay       = 24 * time.Hour
	yearBudget = 8e6
	// What the manual promises, once the last fault is over. A sleeping device wakes hourly.
	deliversWithin = time.Hour + budget.MaxRest
	bestWithin     = 40 * time.Hour
	addressWithin  = (17 + 32 + 1) * time.Hour // back at the first broker, whose name is then looked up
	connectedBest  = 13 * time.Hour
)

// A year is the life of one device, which takes a reading each hour: the real core, in a
// world whose faults come in bouts. Odd seeds stay connected, and every other pair has a budget.
type year struct {
	*core
	yearWorld
	t      *testing.T
	chance *rand.Rand
	cfg    settings.Client
	disk   *fakedisk.Disk

	connected bool
	now, due  time.Time
	spent     uint64 // by this process
	billed    map[time.Month]int64
	accepted  int
	arrived   map[int]bool
	last      *yearLink // that was accepted
}

func TestAYearAlone(t *testing.T) {
	for seed := *yearFirst; seed < *yearFirst+*yearSeeds; seed++ {
		t.Run(strconv.Itoa(seed), func(t *testing.T) { newYear(t, seed).live() })
	}
}

func newYear(t *testing.T, seed int) *year {
	brokers, err := reach.ParseAll([]string{"quic://first", "quic://second"})
	must(t, err)
	y := &year{
		t: t, chance: rand.New(rand.NewPCG(uint64(seed), 20)), disk: fakedisk.New(uint64(seed)), connected: seed%2 == 1,
		billed: map[time.Month]int64{}, arrived: map[int]bool{},
		cfg: settings.Client{
			Brokers: brokers, ClientID: "shed", MaxPacketSize: 1 << 10, MaxIncoming: 1 << 10, Attempts: 8, Outlast: true, MaxWait: budget.MaxRest,
			KeepAlive: 30 * time.Minute, SessionExpiry: 7 * aDay, AckTimeout: 10 * time.Second,
		},
	}
	if seed/2%2 == 1 {
		y.cfg.Budget = yearBudget
	}
	_, _, wall := y.disk.Now()
	y.now = time.Date(wall.Year()+1, time.January, 1, 0, 0, 0, 0, time.UTC)
	y.disk.Advance(y.now.Sub(wall))
	y.openWorld()
	y.boot()
	return y
}

// live goes through bouts of faults, each followed by a calm in which the device must recover.
func (y *year) live() {
	y.hours(48)
	young := y.measure()
	for end := y.now.Add(365 * aDay); y.now.Before(end); {
		for range 1 + y.chance.IntN(6) {
			y.fault()
			y.hours(1 + y.chance.IntN(30))
		}
		for y.now.Before(y.calmAt) {
			y.hours(1)
		}
		y.recovers()
		y.hours(y.chance.IntN(20 * 24))
	}
	if old := y.measure(); old.folder > 512<<10 || old.heap > young.heap+2<<20 || old.bytes > young.bytes*5/4 || old.syncs > young.syncs+12 { // a day may start a segment, and rewrite the journal
		y.t.Errorf("it has aged: from %+v to %+v", young, old)
	}
	for month, bytes := range y.billed {
		if y.cfg.Budget > 0 && bytes > y.cfg.Budget && month > time.February { // those two come twice
			y.t.Errorf("%d bytes in %v", bytes, month)
		}
	}
}

func (y *year) recovers() {
	owed, calm := y.accepted, y.now
	if y.cfg.Budget > 0 { // what failing has spent must first be made up for
		y.hours(72)
		calm = y.now
	}
	// A sleeping device has one path in each wake to find its way.
	for y.now.Sub(calm) < deliversWithin+3*time.Hour && len(y.arrived) < owed {
		y.hours(1)
	}
	for n := range owed {
		if !y.arrived[n] {
			y.t.Fatalf("%v after %v, reading %d of %d has not arrived: %+v", y.now.Sub(calm), y.faults, n, owed, y.life.Status())
		}
	}
	limit := bestWithin
	if y.connected {
		limit = connectedBest
	}
	y.hours(int((limit - y.now.Sub(calm)) / time.Hour))
	for !y.connected && y.last.Address != y.address && y.now.Sub(calm) < addressWithin {
		y.hours(1)
	}
	// A connection that works is not ended just to look the name up.
	if l := y.last; l.Broker != 0 || l.Kind != reach.QUIC || !y.connected && l.Address != y.address || y.life.Status().Stall != nil || y.store.Session().Stall != "" {
		y.t.Fatalf("%v after %v, it is on %+v: %+v", y.now.Sub(calm), y.faults, l.Outcome, y.life.Status())
	}
	y.faults = nil
}

// An age is what must not grow: two sizes, and the cost of a day.
type age struct{ folder, heap, bytes, syncs int64 }

func (y *year) measure() (a age) {
	y.disk.Spent()
	before := y.total
	y.hours(24)
	runtime.GC()
	var m runtime.MemStats
	runtime.ReadMemStats(&m)
	return age{y.disk.Used(), int64(m.HeapAlloc), y.total - before, int64(y.disk.Spent().Syncs)}
}

func (y *year) boot() {
	y.core, y.link, y.dial, y.spent, y.due = new(core), nil, nil, 0, time.Time{}
	var err error
	y.store, err = persist.Open(statefile.WithDisk(context.Background(), y.disk), "", persist.Options{Lost: y.lost})
	must(y.t, err)
	cfg := y.cfg
	must(y.t, y.start(&cfg, "", y.chance))
	y.event(func() {
		_, err := y.life.Protocol.Subscribe(persist.Subscription{Filter: "cmd", QoS: 1}, func(context.Context, persist.Message) error { return nil })
		if must(y.t, err); y.connected {
			y.life.Run(&lifecycle.Call{Done: func(err error) { y.t.Fatalf("Run has ended: %v", err) }})
		}
	})
}

func (y *year) hours(n int) {
	for range n {
		_, err := y.store.Append(persist.Message{Topic: "n", QoS: 1, Payload: []byte(strconv.Itoa(y.accepted))})
		must(y.t, err)
		y.accepted++
		end := y.now.Add(time.Hour)
		if y.event(func() {}); !y.connected {
			y.wake()
		}
		for y.step(end) {
		}
	}
}

// wake does as a Duty does. Now and then the process is a new one.
func (y *year) wake() {
	await := func(start func(*lifecycle.Call), limit time.Duration) {
		done, c := false, new(lifecycle.Call)
		c.Done = func(error) { done = true }
		y.event(func() { start(c) })
		for end := y.now.Add(limit); !done && y.now.Before(end); {
			y.step(end)
		}
		if !done {
			y.event(func() { y.life.Abandon(c, context.DeadlineExceeded) })
		}
	}
	await(y.life.Wake, 15*time.Second)
	await(func(c *lifecycle.Call) { y.life.Sleep(c, time.Time{}, false) }, 50*time.Minute)
	if !y.life.Status().Awake && y.chance.IntN(8) == 0 {
		y.account(y)
		must(y.t, y.store.Close())
		y.boot()
	}
}

// step takes the next thing that happens by end, and reports whether there was any.
func (y *year) step(end time.Time) bool {
	if y.link != nil && len(y.link.down) > 0 {
		y.event(y.link.deliver)
		return true
	}
	next := backoff.Earliest(y.now, y.due, end)
	if y.dial != nil {
		next = slices.MinFunc([]time.Time{next, y.dial.ends}, time.Time.Compare)
	}
	if !y.now.Before(end) {
		return false
	} else if next.After(y.now) {
		y.disk.Advance(next.Sub(y.now))
		y.now = next
	}
	if y.dial != nil && !y.now.Before(y.dial.ends) {
		y.event(y.endDial)
	} else {
		y.event(y.check)
	}
	return true
}

func (y *year) event(happen func()) {
	y.life.SetTime(y.now)
	if y.life.Interval = lifecycle.CheckEvery; y.connected {
		y.life.Interval = 20 * time.Minute
	}
	happen()
	a := y.round(y)
	if a.HangUp != nil {
		y.link.far.Close()
		y.link = nil
		y.account(y)
	}
	if a.CancelDial && y.dial != nil {
		y.dial.cancel(y.now)
	}
	if a.Dial != nil {
		y.startDial(a.Dial)
	}
	for _, r := range a.Reports {
		if r.Kind == fate.Connected {
			y.last = y.link
		} else if r.Count > 0 && r.Kind != fate.Delivered {
			y.t.Fatalf("after %v: %+v", y.faults, r)
		}
	}
	y.due = a.Due
	for _, answer := range a.Answers {
		answer.Done(answer.Err)
	}
}

func (y *year) collect() { y.t.Fatal("there are no deposits") }

func (y *year) meter() (budget.Clock, uint64) {
	boot, uptime, wall := y.disk.Now()
	return budget.Clock{Boot: boot, Uptime: uptime, Wall: wall, Plausible: clock.Plausible(wall), Synced: wall.Equal(y.now)}, y.spent
}

func (y *year) spend(bytes int) {
	y.spent, y.total = y.spent+uint64(bytes), y.total+int64(bytes)
	y.billed[y.now.Month()] += int64(bytes)
}
