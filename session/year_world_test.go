//go:build !race && !arm

package session

import (
	"bytes"
	"errors"
	"fmt"
	"net/netip"
	"strconv"
	"time"

	"example.com/dormouse/internal/lab/modelbroker"
	"example.com/dormouse/internal/packet"
	"example.com/dormouse/internal/reach"
	"example.com/dormouse/session/internal/failure"
	"example.com/dormouse/session/internal/protocol"
	"example.com/dormouse/session/internal/route"
)

// A trouble is a fault that lasts.
type trouble string

const (
	offline      trouble = "no network"
	firstDown    trouble = "the first broker is down"
	firstRefuses trouble = "the first broker is unavailable"
	noUDP        trouble = "UDP is blocked"
	pinholed     trouble = "only the start of a UDP flow passes"
	throttled    trouble = "the broker takes a message a second"
	expired      trouble = "the device's certificate waits to be replaced"
	oldHostIll   trouble = "the name's old host is unavailable"
	clockWrong   trouble = "the clock is wrong"
)

// A yearWorld models the transport, the network and two brokers that share their sessions.
type yearWorld struct {
	broker  modelbroker.Broker
	address netip.AddrPort // where the names lead; all their old hosts still answer
	until   map[trouble]time.Time
	calmAt  time.Time
	faults  []string // of this bout
	taken   time.Time
	total   int64

	dial *yearDial
	link *yearLink
}

func (y *year) has(t trouble) bool { return y.now.Before(y.until[t]) }

func (y *year) openWorld() {
	y.address, y.until = netip.MustParseAddrPort("192.0.2.1:14567"), map[trouble]time.Time{}
	y.broker.Breach = func(what string) { y.t.Fatal(what) }
	y.broker.Forward = func(p *packet.Publish) {
		n, _ := strconv.Atoi(string(p.Payload))
		y.arrived[n] = true
	}
	y.broker.Access = func(*packet.Publish) modelbroker.Refusal {
		if y.has(throttled) && y.now.Sub(y.taken) < time.Second {
			return []modelbroker.Refusal{modelbroker.AsBusy, modelbroker.AsTooFast, modelbroker.ByHangingUp}[y.until[throttled].Minute()%3]
		}
		y.taken = y.now
		return modelbroker.Allowed
	}
}

// fault starts a trouble of minutes to weeks, or has something happen at once.
func (y *year) fault() {
	lasts := time.Minute << y.chance.IntN(15)
	lasts += time.Duration(y.chance.Int64N(int64(lasts)))
	troubles := []trouble{offline, offline, firstDown, firstRefuses, noUDP, pinholed, throttled, expired, oldHostIll, clockWrong}
	var what string
	switch n := y.chance.IntN(len(troubles) + 5); n - len(troubles) {
	case 0:
		what, y.address = "the names move", netip.AddrPortFrom(y.address.Addr().Next(), y.address.Port())
	case 1:
		what = "the broker restarts"
		y.broker.HangUp()
	case 2:
		what = "the broker forgets"
		y.broker.LoseSessions()
	case 3:
		what = "the network changes"
		y.event(func() { y.life.Advise(route.Advice{Rerouted: y.link == nil, Ping: y.link != nil}) })
	case 4:
		what, y.disk = "the power fails", y.disk.AfterCut(y.chance)
		y.boot()
	default:
		what, y.until[troubles[n]] = fmt.Sprint(troubles[n], " for ", lasts.Round(time.Minute)), y.now.Add(lasts)
		if y.calmAt.Before(y.now.Add(lasts)) {
			y.calmAt = y.now.Add(lasts)
		}
		if troubles[n] == clockWrong {
			y.disk.Jump(time.Duration(y.chance.IntN(800)-400) * aDay)
		}
	}
	y.faults = append(y.faults, what)
}

func (y *year) check() {
	if _, _, wall := y.disk.Now(); !y.has(clockWrong) {
		y.disk.Jump(y.now.Sub(wall))
	}
	if y.link != nil {
		y.life.Observe(route.Progress{Unheard: y.link.dead})
	}
}

// A yearDial knows its end from the start.
type yearDial struct {
	route.Outcome
	probe       bool
	began, ends time.Time
	silentBy    []time.Time // when each of the Silent will have been found so
}

func (y *year) startDial(p *route.Plan) {
	d := &yearDial{probe: p.Probe, began: y.now, ends: y.now}
	y.dial, d.Err = d, errSimDial
	silence := 14_000
	if p.Frugal {
		silence = 4000
	}
	for _, r := range p.Routes {
		if y.has(offline) || r.Broker == 0 && y.has(firstDown) || r.OnlyQUIC && y.has(noUDP) {
			y.spend(silence)
			d.Silent, d.silentBy, d.ends = append(d.Silent, r.Broker), append(d.silentBy, d.ends.Add(route.MinDial/2)), d.ends.Add(r.Timeout)
			continue
		}
		d.Outcome = route.Outcome{Silent: d.Silent, Broker: r.Broker, Kind: reach.QUIC, Address: y.address, Answer: route.Answer{Took: 200 * time.Millisecond}}
		if y.spend(2600); r.Recall {
			d.Address = r.Address
		}
		if d.ends = d.ends.Add(d.Answer.Took); r.TLSFirst || y.has(noUDP) {
			d.Kind, d.Fallback, d.FellBack, d.ends = reach.TLS, true, !r.TLSFirst, d.ends.Add(2*time.Second)
		}
		if y.has(expired) {
			d.Outcome = route.Outcome{Silent: d.Silent, Err: failure.Denied(errors.New("the certificate has expired"))}
		}
		break
	}
}

func (d *yearDial) cancel(now time.Time) {
	if now.Before(d.ends) {
		for n := len(d.Silent); n > 0 && now.Before(d.silentBy[n-1]); n-- {
			d.Silent = d.Silent[:n-1]
		}
		d.Outcome, d.ends = route.Outcome{Silent: d.Silent, Err: errSimDial}, now
	}
}

func (y *year) endDial() {
	d := y.dial
	if y.dial = nil; d.Err == nil && !d.probe {
		l := &yearLink{year: y, Outcome: d.Outcome}
		l.far, l.reader = y.broker.Dial(l.fromBroker), packet.NewReader(&l.up, 0, 0)
		y.link = l
		y.life.Opened(d.Broker, protocol.Peer{QUIC: d.Kind == reach.QUIC, Fallback: d.Fallback, Streams: 1}, y.backlog(), false, false)
	}
	y.life.Dialed(d.Outcome)
}

// A yearLink is a connection with no delay.
type yearLink struct {
	*year
	route.Outcome
	far     *modelbroker.Conn
	up      bytes.Buffer
	reader  *packet.Reader
	down    []packet.Packet
	packets int
	dead    bool
}

func (y *year) write(w protocol.Write) {
	l, quic := y.link, y.link.Kind == reach.QUIC
	y.spend(len(w.Data) + 60)
	for l.up.Write(w.Data); l.up.Len()+l.reader.Buffered() > 0; {
		p, err := l.reader.Read()
		must(y.t, err)
		l.packets++
		l.dead = l.dead || y.has(offline) || l.Broker == 0 && y.has(firstDown) || quic && (y.has(noUDP) || y.has(pinholed) && l.packets > 2)
		_, hello := p.(*packet.Connect)
		switch {
		case l.dead:
		case hello && (l.Broker == 0 && y.has(firstRefuses) || l.Address != y.address && y.has(oldHostIll)):
			l.fromBroker(0, &packet.Connack{Reason: packet.ServerUnavailable})
			l.far.Close()
		default:
			if publish, ok := p.(*packet.Publish); ok {
				p = publish.Clone()
			}
			l.far.Receive(0, p)
		}
	}
}

func (l *yearLink) fromBroker(_ int, p packet.Packet) {
	if !l.dead {
		l.down = append(l.down, p)
	}
}

func (l *yearLink) deliver() {
	down := l.down
	l.down = nil
	l.spend(60 + 4*len(down))
	for _, p := range down {
		if p == nil {
			l.life.Protocol.StreamEnded(0)
		} else {
			l.life.Protocol.Receive(0, p)
		}
	}
}
