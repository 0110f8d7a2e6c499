package session

import (
	"time"

	"example.com/dormouse/persist"
	"example.com/dormouse/session/internal/transport"
)

// A transportStore is the state folder as a transport.Store.
type transportStore struct{ store *persist.Store }

func (s transportStore) Ticket(server string, binding [32]byte) (identity, state []byte) {
	t, _ := s.store.Ticket(server, binding)
	return t.Identity, t.State
}

func (s transportStore) SaveTicket(server string, binding [32]byte, identity, state []byte) error {
	return s.store.SaveTicket(server, binding, persist.Ticket{Identity: identity, State: state, Saved: time.Now()})
}

func (s transportStore) Hints(broker string) transport.Hints {
	b := s.store.Broker(broker)
	return transport.Hints{Connections: b.Flight, Address: b.Address, SkipQUIC: b.SkipQUIC, SkipQUICUntil: b.SkipQUICUntil, Path: transport.Path(b.Path)}
}

func (s transportStore) SetHints(broker string, h transport.Hints) {
	b := s.store.Broker(broker)
	b.Address, b.SkipQUIC, b.SkipQUICUntil, b.Path = h.Address, h.SkipQUIC, h.SkipQUICUntil, persist.Path(h.Path)
	s.store.SetBroker(broker, b)
}
