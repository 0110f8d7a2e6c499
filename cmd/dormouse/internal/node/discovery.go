package node

import (
	"cmp"
	"context"
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"maps"
	"strings"
	"time"

	"example.com/dormouse/cmd/dormouse/internal/node/config"
	"example.com/dormouse/persist"
	"example.com/dormouse/sdk"
)

// A broker may lose what it retained, so discovery is repeated this often.
const announceEvery = 24 * time.Hour

// An announcement is a discovery message that reached the outbox.
type announcement struct {
	Digest string `json:"digest"`
	At     moment `json:"at"`
}

// announce adds to d those of a part's entities that are new, changed or due,
// and reports whether any was new or changed.
func (n *node) announce(d *draft, part string, entities []entity) (introduced bool) {
	if n.Discovery == "" {
		return false
	}
	m, now := n.memory.of(part), n.moment()
	if m.Announced == nil {
		m.Announced = map[string]announcement{}
	}
	stale := maps.Clone(m.Announced)
	for _, e := range entities {
		e.Device.Name, e.Device.Identifiers = cmp.Or(n.DisplayName, n.Name), []string{"dormouse/" + n.Name}
		if e.Availability = n.Availability.Topic; e.Availability != "" && !n.Availability.Own {
			e.Available, e.Unavailable = string(n.Client.Birth.Payload), string(n.Client.Will.Payload)
		}
		e.UniqueID = "dormouse/" + n.Name + "/" + e.id
		topic := strings.Join([]string{n.Discovery, e.component, n.Name, e.id, "config"}, "/")
		payload, _ := json.Marshal(e) // it has only strings and integers
		next := announcement{fmt.Sprintf("%.8x", sha256.Sum256(payload)), now}
		last := m.Announced[topic]
		delete(stale, topic)
		if last.Digest == next.Digest && now.within(announceEvery, last.At) {
			continue
		}
		introduced = introduced || last.Digest != next.Digest
		d.messages = append(d.messages, sdk.Message{Topic: topic, Payload: payload, QoS: 1, Retain: true})
		d.then(func() { m.Announced[topic] = next })
	}
	for topic := range stale {
		d.withdraw(m, topic)
	}
	return introduced
}

// announcePins keeps up the discovery of parts that may be silent for months.
func (n *node) announcePins(d *draft) {
	for _, in := range n.Inputs {
		n.announce(d, in.Name, n.inputEntities(in))
	}
	for _, o := range n.Outputs {
		n.announce(d, o.Name, n.outputEntities(o))
	}
	if n.DiagnosticsTopic != "" && n.Power == config.Awake {
		n.announce(d, diagnosticsPart, n.diagnosticEntities())
	}
}

// withdraw removes an entity, which an empty message does.
func (d *draft) withdraw(m *partMemory, topic string) {
	d.messages = append(d.messages, sdk.Message{Topic: topic, QoS: 1, Retain: true})
	d.then(func() { delete(m.Announced, topic) })
}

// reconcile announces the pins, and undoes what earlier files set up and this
// one does not: entities, subscriptions and memories.
func (n *node) reconcile(ctx context.Context) error {
	components, filters := map[string]string{}, map[string]bool{}
	for _, s := range n.sources {
		components[s.Name] = "sensor"
	}
	for _, in := range n.Inputs {
		components[in.Name] = "binary_sensor"
	}
	for _, o := range n.Outputs {
		components[o.Name], filters[o.CommandTopic] = n.outputEntities(o)[0].component, true
	}
	if n.DiagnosticsTopic != "" {
		components[diagnosticsPart] = "sensor"
	}

	err := n.store(ctx, func(d *draft) {
		for name := range n.memory.Parts {
			m := n.memory.of(name)
			current := strings.Join([]string{n.Discovery, components[name], n.Name, ""}, "/")
			for topic := range m.Announced {
				if !strings.HasPrefix(topic, current) {
					d.withdraw(m, topic)
				}
			}
			if components[name] == "" {
				d.then(func() { delete(n.memory.Parts, name) })
			}
		}
	})
	if err == nil {
		err = n.store(ctx, n.announcePins)
	}
	if err != nil || n.Fleeting() { // which spares each wake a second reading of the folder
		return err
	}
	saved, err := persist.Inspect(n.Client.StateDir)
	for _, s := range saved.Subscriptions {
		n.subscribed = n.subscribed || filters[s.Filter]
		if err == nil && !filters[s.Filter] && s.Filter != n.birthTopic() {
			err = n.client.Unsubscribe(ctx, s.Filter)
		}
	}
	return err
}

// birthTopic is where Home Assistant says that it has started, or "" if the node does not listen.
func (n *node) birthTopic() string {
	if n.Availability.Topic == "" {
		return ""
	}
	return n.Discovery + "/status"
}

// reannounce answers that, in case the broker has lost what it retained. A sensor's
// entities go with its next sample.
func (n *node) reannounce(ctx context.Context, m sdk.Message) error {
	if string(m.Payload) != "online" {
		return nil
	}
	n.note("state", n.store(ctx, func(d *draft) {
		for _, part := range n.memory.Parts {
			for topic, a := range part.Announced {
				part.Announced[topic] = announcement{Digest: a.Digest}
			}
		}
		n.announcePins(d)
	}))
	return nil
}
