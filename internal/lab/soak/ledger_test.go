package soak

import (
	"errors"
	"testing"
)

func TestTheLedgerFindsEachBrokenPromise(t *testing.T) {
	var (
		first     = Message{Topic: "a", Life: 1, N: 7, QoS: 1, Padding: 3}
		second    = Message{Topic: "a", Life: 1, N: 8, QoS: 2}
		nextLife  = Message{Topic: "a", Life: 2, N: 1, QoS: 1}
		elsewhere = Message{Topic: "b", Life: 1, N: 9, QoS: 1}
	)
	for name, c := range map[string]struct {
		arrivals []Message
		want     error
	}{
		"all in order":           {[]Message{first, second}, nil},
		"a late QoS 1 repeat":    {[]Message{first, second, first}, nil},
		"another topic ahead":    {[]Message{elsewhere, first, second}, nil},
		"one never reported":     {[]Message{first, second, nextLife}, nil},
		"the first lost":         {[]Message{second}, errLost},
		"the last lost":          {[]Message{first}, errLost},
		"swapped in a life":      {[]Message{second, first}, errOrder},
		"swapped between lives":  {[]Message{first, nextLife, second}, errOrder},
		"a duplicate at QoS two": {[]Message{first, second, second}, errDuplicate},
	} {
		l := NewLedger()
		l.Accept(first)
		l.Accept(second)
		for _, m := range c.arrivals {
			l.Arrive(m.Topic, m.Payload(), m.QoS)
		}
		if faults := l.Faults(); len(faults) > 1 || !errors.Is(errors.Join(faults...), c.want) {
			t.Errorf("%s: got %v, want %v", name, faults, c.want)
		}
	}
}

func TestAnAlteredMessageIsNoArrival(t *testing.T) {
	m := Message{Topic: "a", Life: 1, N: 1, QoS: 2, Padding: 3}
	for name, arrive := range map[string]func(*Ledger){
		"topic":   func(l *Ledger) { l.Arrive("b", m.Payload(), 2) },
		"QoS":     func(l *Ledger) { l.Arrive("a", m.Payload(), 1) },
		"padding": func(l *Ledger) { l.Arrive("a", m.String()+" xyz", 2) },
		"all":     func(l *Ledger) { l.Arrive("a", "noise", 2) },
	} {
		l := NewLedger()
		l.Accept(m)
		arrive(l)
		if err := errors.Join(l.Faults()...); !errors.Is(err, errAltered) || !errors.Is(err, errLost) {
			t.Errorf("altered %s: got %v", name, err)
		}
	}
}

func TestAnyAdmittedLossFails(t *testing.T) {
	for l, fails := range map[Losses]bool{{}: false, {SetAside: 1}: true, {Damaged: 1}: true, {Dropped: 1}: true, {Expired: 1}: true} {
		if err := l.Check(); (err != nil) != fails {
			t.Errorf("%+v: got %v", l, err)
		}
	}
}
