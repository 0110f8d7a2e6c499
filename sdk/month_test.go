// The race detector or an emulator would take many minutes over these.
//go:build !race && !arm

package sdk_test

import (
	"context"
	"flag"
	"fmt"
	"testing"
	"time"

	"example.com/dormouse/internal/lab/readings"
	"example.com/dormouse/internal/packet"
	"example.com/dormouse/sdk"
)

var monthFigures = flag.Bool("month.figures", false, "print the months that the benchmark shows")

const stationTopic = "station/air"

// A station samples each minute.
type station struct {
	kind      readings.Kind
	sendEvery int
	budget    int64
	alarms    bool             // twice a day
	daily     func(*plot, int) // unless nil, it is called as each day starts
}

// A month is what became of one.
type month struct {
	bytes, metered int64
	wakes          uint64
	behind         int // readings that had yet to arrive at its end
	slowestAlarm   time.Duration
}

// run lasts 30 days, or the billing month if that is shorter.
func (s station) run(t *testing.T) (m month) {
	onPlot(t, func(f *plot) {
		f.cfg.Budget.Bytes = s.budget
		d, samples := f.open(), 0
		defer d.close()
		d.handle("cmd", 1, failing(0))
		stop := d.startDuty(sdk.Duty{Every: time.Minute, SendEvery: s.sendEvery, Sample: func(context.Context) ([]sdk.Message, error) {
			samples++
			return []sdk.Message{{Topic: stationTopic, QoS: 1, Payload: s.kind.Payload(samples - 1)}}, nil
		}})
		began := time.Now()
		days := min(30, int(d.Status().Usage.End.Sub(began)/day))
		for half := range 2 * days {
			if s.daily != nil && half%2 == 0 {
				s.daily(f, half/2)
			}
			time.Sleep(time.Until(began.Add(time.Duration(half)*day/2 + 7*time.Hour + 17*time.Minute)))
			if raised := time.Now(); s.alarms {
				d.deliver(urgent("station/alarm", fmt.Sprint(half), 1))
				m.slowestAlarm = max(m.slowestAlarm, time.Since(raised))
				_, _ = d.Sleep(d.ctx) // readings may be left
			}
			time.Sleep(time.Until(began.Add(time.Duration(half+1)*day/2 - time.Second)))
			f.crossed()
		}
		stop()
		got, status := f.received(stationTopic), d.Status()
		for i, payload := range got {
			equal(t, "reading", payload, string(s.kind.Payload(i)))
		}
		m.bytes, m.metered, m.wakes, m.behind = int64(f.crossed()), status.Usage.Month, status.Connections, samples-len(got)
		equal(t, "all that has yet to arrive is stored", int64(m.behind) <= status.Queued, true)
	})
	return m
}

func (m month) check(t *testing.T, most int64, mayBeBehind time.Duration) {
	t.Helper()
	t.Logf("%+v", m)
	if m.bytes > most || time.Duration(m.behind)*time.Minute > mayBeBehind || m.slowestAlarm > 3*time.Second || float64(m.metered) < 0.98*float64(m.bytes) {
		t.Errorf("want at most %d bytes, all of them metered, %v of readings left, and no slow alarm", most, mayBeBehind)
	}
}

func TestAnHourlyStationsMonth(t *testing.T) {
	t.Parallel()
	station{kind: readings.JSON, sendEvery: 60}.run(t).check(t, 3_200_000, time.Hour)
}

func TestABudgetMakesBatchesLargerAndLetsAlarmsThrough(t *testing.T) {
	t.Parallel()
	station{kind: readings.JSON, sendEvery: 60, budget: 2e6, alarms: true}.run(t).check(t, 2e6, 5*time.Hour)
}

func TestABudgetThatIsTooSmallHoldsAndDiscardsNothing(t *testing.T) {
	t.Parallel()
	station{kind: readings.JSON, sendEvery: 60, budget: 600_000, alarms: true}.run(t).check(t, 600_000, 25*day)
}

func TestABudgetHoldsThroughAnOutage(t *testing.T) {
	t.Parallel()
	station{kind: readings.JSON, sendEvery: 10, budget: 2e6, daily: func(f *plot, day int) { f.SetCut(day >= 3 && day < 10) }}.run(t).check(t, 2e6, 3*day)
}

func TestABudgetHoldsAgainstAPublisherThatSendsTooMuch(t *testing.T) {
	t.Parallel()
	station{kind: readings.JSON, sendEvery: 60, budget: 2e6, alarms: true, daily: func(f *plot, day int) {
		f.locked(func() {
			for i := range 50 {
				f.broker.Send("shed", packet.Publish{Topic: "cmd", QoS: 1, Payload: readings.Random(uint64(50*day+i), 20_000)})
			}
		})
	}}.run(t).check(t, 2e6, 27*day)
}

func TestAClientThatStaysConnectedKeepsToItsBudget(t *testing.T) {
	t.Parallel()
	onPlot(t, func(f *plot) {
		f.cfg.Budget.Bytes, f.cfg.KeepAlive = 2e6, time.Minute
		d := f.open()
		defer d.close()
		ctx, stop := context.WithCancel(d.ctx)
		ran := d.start(func(context.Context) error { return d.Run(ctx) })
		const samples = 4 * 24 * 12
		for i := range samples {
			d.publish(sdk.Message{Topic: "n", QoS: 1, Payload: readings.JSON.Payload(i)})
			time.Sleep(5 * time.Minute)
		}
		stop()
		failsWith(t, ran(), context.Canceled, "")
		if spent, arrived := f.crossed(), len(f.received("n")); spent > 450_000 || arrived < samples/2 {
			t.Errorf("in four days it spent %d bytes, and %d readings of %d arrived", spent, arrived, samples)
		}
	})
}

// TestMonthFigures prints rows for the benchmark.
func TestMonthFigures(t *testing.T) {
	if !*monthFigures {
		t.Skip("it is for make bench")
	}
	row := func(name string, s station) {
		m := s.run(t)
		fmt.Printf("month|%s|%d|%d|%d|%d|%.2f\n", name, s.sendEvery, m.bytes, m.wakes, m.behind, m.slowestAlarm.Seconds())
	}
	for _, every := range []int{5, 15, 60, 360, 1440} {
		row("JSON", station{kind: readings.JSON, sendEvery: every})
	}
	row("MessagePack", station{kind: readings.Msgpack, sendEvery: 60})
	row("JSON, 2 MB", station{kind: readings.JSON, sendEvery: 60, budget: 2e6, alarms: true})
	for name, kind := range map[string]readings.Kind{"JSON": readings.JSON, "MessagePack": readings.Msgpack} {
		s := station{kind: kind, sendEvery: 60, budget: 2e6, alarms: true}
		for s.budget -= 100_000; s.run(t).behind <= 24*60; {
			s.budget -= 100_000
		}
		s.budget += 100_000
		row(fmt.Sprintf("%s, %.1f MB, the least", name, float64(s.budget)/1e6), s)
	}
}
