//go:build board

package board

import (
	"io"
	"net/http"
	"strconv"
	"strings"
	"testing"
)

const thermometer = `
[[sensor]]
name = "air"
driver = "tmp105"
`

func TestSensors(t *testing.T) {
	t.Parallel()
	b := bootVexpress(t)

	b.subtest("read prints the temperature", func(t *testing.T) {
		b.setTemperature(-24.125)
		b.start("dormouse", "read", "tmp105")
		expectText(t, b.wait(0), "temperature", " -24.125 °C")
	})

	b.subtest("read names the bus and address where no chip answers", func(t *testing.T) {
		b.start("dormouse", "read", "tmp105", "--address", "0x49")
		expectText(t, b.wait(1), "/dev/i2c-0", "0x49")
	})

	b.subtest("a temperature reaches a subscriber from the node", func(*testing.T) {
		s := b.subscribe("dormouse/shed/air")
		b.setTemperature(21.5)
		b.startNode("shed", thermometer+`every = "1s"`)
		s.ExpectReading("temperature", 21.5)
		b.setTemperature(-3.25)
		s.ExpectReading("temperature", -3.25, 21.5)
		b.stop()
	})

	b.subtest("a temperature reaches a subscriber from the sleepy-node example", func(*testing.T) {
		s := b.subscribe("shed/air")
		b.setTemperature(4.5)
		b.startExample("sleepy-node", "-model", "tmp105", "-every", "1s")
		s.ExpectReading("temperature", 4.5)
		b.setTemperature(30.75)
		s.ExpectReading("temperature", 30.75, 4.5)
		b.stop()
	})

	b.subtest("read prints the health of a board that is not a Pi", func(t *testing.T) {
		b.start("dormouse", "read", "health")
		expectText(t, b.wait(0), "uptime", "memory")
	})

	// This leaves no board for another subtest.
	b.subtest("a halting node sends its reading before the board goes off", func(*testing.T) {
		s := b.subscribe("dormouse/barn/air")
		b.setTemperature(12)
		b.startNode("barn", `power = "halt"`+thermometer+`every = "1h"`)
		s.ExpectReading("temperature", 12)
		b.console.Await("reboot: Power down")
	})
}

func TestTheNodeResumesInZeroRTTAfterAnRTCWake(t *testing.T) {
	t.Parallel()
	b := bootVexpress(t)
	s := b.subscribe("dormouse/shed/air")
	b.command("write", "/proc/sys/kernel/printk", "7") // so that the kernel tells of suspends

	b.setTemperature(18)
	b.startNode("shed", `power = "suspend"`+thermometer+`every = "8s"`)
	before := s.ExpectReading("temperature", 18)
	b.console.Await("PM: suspend entry")

	// Nothing more is typed on the console, so only the alarm can wake the board.
	asleep := b.handshakes()
	b.setTemperature(19.5)
	b.console.Await("PM: suspend exit")
	after := s.ExpectReading("temperature", 19.5, 18)
	b.expectOnlyEarlySince(asleep)
	if after.Seq <= before.Seq {
		t.Errorf("reading %d followed reading %d", after.Seq, before.Seq)
	}
	b.console.Await("PM: suspend entry")
}

func TestABoardThatBootsAt1970MarksItsReadingsAndKeepsItsTicket(t *testing.T) {
	t.Parallel()
	b := bootVexpress(t, "-rtc", "base=1970-01-01T00:00:00")
	s := b.subscribe("dormouse/shed/air")
	b.setTemperature(7)
	runOnce := func() {
		t.Helper()
		b.startNode("shed", thermometer, "--once")
		b.wait(0)
		if r := s.ExpectReading("temperature", 7); r.ClockSet || r.Time.UTC().Year() != 1970 {
			t.Errorf("the reading is dated %v, with ClockSet %t", r.Time, r.ClockSet)
		}
	}
	runOnce()
	for range 2 {
		before := b.handshakes()
		runOnce()
		b.expectOnlyEarlySince(before)
	}
}

// handshakes are counted by the gateway, so the test need not take the board's word.
type handshakes struct{ full, early, held int }

func (b *board) handshakes() handshakes {
	b.t.Helper()
	return handshakes{
		full:  b.metric(`handshakes_total{result="full"}`),
		early: b.metric(`early_flights_total{verdict="new"}`),
		held:  b.metric(`early_flights_total{verdict="held"}`),
	}
}

// expectOnlyEarlySince fails unless the board has connected again, with no
// certificates, and the gateway acted on its early data.
func (b *board) expectOnlyEarlySince(before handshakes) {
	b.t.Helper()
	if now := b.handshakes(); now.early == before.early || now.full != before.full || now.held != before.held {
		b.t.Errorf("the handshakes went from %+v to %+v, want only more early ones", before, now)
	}
}

func (b *board) metric(name string) int {
	b.t.Helper()
	response, err := http.Get("http://" + b.gateway.MetricsAddr() + "/metrics")
	check(b.t, err)
	defer response.Body.Close()
	page, err := io.ReadAll(response.Body)
	check(b.t, err)
	for line := range strings.Lines(string(page)) {
		if value, ok := strings.CutPrefix(line, "dormouse_gateway_"+name); ok {
			n, err := strconv.Atoi(strings.TrimSpace(value))
			check(b.t, err)
			return n
		}
	}
	b.t.Fatalf("the gateway has no metric %s", name)
	return 0
}
