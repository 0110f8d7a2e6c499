package main

import (
	"fmt"
	"time"

	"example.com/dormouse/internal/lab/testlink"
)

// slowWakeLimit is when a wake on a slow link is given up and its process killed.
const slowWakeLimit = time.Minute

// wakeUpFactors scale the radio's wake-up in successive wakes on a link that
// varies. At 0 the radio is already up.
var wakeUpFactors = []float64{1, 0, 0, 1.5, 0, 0.5, 1, 0}

// A linkCell is what one client's wakes cost on one link. Times are in seconds.
type linkCell struct {
	done, radio, bytes series
	acknowledged       int
	last               testlink.Trace
}

// links measures warm wakes and first contact on the links that devices use.
func links(r *run) {
	varying := testlink.GPRS
	varying.Jitter = 200 * time.Millisecond
	base := r.radios()
	if !r.quick || r.cell != "" {
		base = append(base, condition{name: "2G, varying", link: testlink.Config{Shape: varying}, varies: true})
	}
	conditions := r.conditions(append(base,
		condition{name: "100 ms", link: testlink.Config{Shape: testlink.Shape{RTT: wakeRTT}}},
		condition{name: "100 ms, UDP blocked", link: testlink.Config{Shape: testlink.Shape{RTT: wakeRTT, BlockUDP: true}}},
	)...)
	cases := []wakeCase{warmWake, {program: mosquittoPub, cold: true}, firstContact, {program: dormouseTLS}}
	n := r.samples(5, 1)
	results := grid(r, conditions, cases, func(g *setup, c condition, w wakeCase) linkCell {
		if c.varies {
			return g.measureLink(c, w, r.samples(len(wakeUpFactors), 2))
		}
		return g.measureLink(c, w, n)
	})

	r.paragraph("Each client wakes %d times, to a dormant radio. On the varying link it wakes %d times: the radio is already up for "+
		"half of them and takes from 0.5 to 1.5 s for the rest, and each packet is up to %v late.",
		n, len(wakeUpFactors), varying.Jitter)
	picture := chart{title: "Median cost of a warm wake", columns: []string{"Bytes", "Radio time, s"}}
	var rows [][]string
	var targets []target
	for i, c := range conditions {
		for j, cell := range results[i] {
			name := cases[j].name
			if missing := len(cell.done) - cell.acknowledged; missing > 0 {
				name += fmt.Sprintf(" (%d not acknowledged)", missing)
			}
			rows = append(rows, []string{c.name, name, cell.done.String(), cell.radio.String(), cell.bytes.String()})
			if j < 2 && c.link.Rate > 0 && !c.certs && !c.varies {
				picture.add(c.name+": "+name, cases[j].quic, cell.bytes.median(), cell.radio.median())
			}
			r.traced(c, name, cell.last)
		}
		targets = append(targets, linkTargets(c, results[i][0], results[i][1], results[i][2])...)
	}
	r.chart("links", picture)
	r.table([]string{"Link", "Client", "Acknowledged, s", "Radio, s", "Bytes"}, rows)
	r.targets(targets...)
}

// linkTargets compares means, which a median would shield from one costly wake.
func linkTargets(c condition, warm, peer, first linkCell) []target {
	delivered := always(c.name+": acknowledged", warm.acknowledged+first.acknowledged, len(warm.done)+len(first.done))
	if c.link.BlockUDP {
		return []target{delivered}
	}
	return []target{
		delivered,
		atMost(c.about("warm", "mean bytes over `mosquitto_pub`'s"), warm.bytes.mean()/peer.bytes.mean(), 1),
		atMost(c.about("warm", "mean radio time over `mosquitto_pub`'s"), warm.radio.mean()/peer.radio.mean(), 0.6),
		below(c.about("first contact", "most bytes"), first.bytes.worst(), 12_000),
		atMost(c.about("first contact", "mean time over `mosquitto_pub`'s"), first.done.mean()/peer.done.mean(), 1),
	}
}

// measureLink runs a publisher n times in a row. A wake that is not acknowledged
// counts as slowWakeLimit.
func (g *setup) measureLink(c condition, w wakeCase, n int) (cell linkCell) {
	watcher := g.startObserver(topic)
	command := w.command(g, clientID)
	if !w.cold {
		g.runUpTo(slowWakeLimit, command, "-m", watcher.payload())
		g.settle()
	}
	for i := range n {
		if w.cold {
			command = w.command(g, clientID)
		}
		shape := c.link.Shape
		if c.varies {
			shape.Seed, shape.WakeUp = uint64(i), time.Duration(wakeUpFactors[i]*float64(shape.WakeUp))
		}
		g.link.SetShape(shape) // which leaves the radio dormant

		payload := watcher.payload()
		o := outcomeOf(g.runUpTo(slowWakeLimit, command, "-m", payload))
		cell.last = g.settle()
		sent := cell.last.Only(testlink.Up)
		if len(sent) == 0 {
			g.Fatalf("%s sent nothing across the link", w.name)
		}
		took := slowWakeLimit
		if !o.Acknowledged.IsZero() {
			watcher.confirmAmongOthers(payload)
			took = o.Acknowledged.Sub(sent[0].Sent)
			cell.acknowledged++
		}
		cell.done = append(cell.done, took.Seconds())
		cell.radio = append(cell.radio, sent.Span().Seconds())
		cell.bytes = append(cell.bytes, float64(cell.last.Bytes()))
	}
	return cell
}
