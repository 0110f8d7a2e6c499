package node

import (
	"context"
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"maps"
	"math"
	"strings"
	"time"

	"example.com/dormouse/cmd/dormouse/internal/node/config"
	"example.com/dormouse/persist"
	"example.com/dormouse/sdk"
	"example.com/dormouse/sensors"
	"example.com/dormouse/sensors/gpio"
)

// A broker may lose what it retained, so discovery is repeated this often.
const announceEvery = 24 * time.Hour

// An entity is a Home Assistant discovery message. It names no availability
// topic: a will would mark a sleeping node as dead.
type entity struct {
	component, id string

	Name          string `json:"name"`
	UniqueID      string `json:"unique_id"`
	StateTopic    string `json:"state_topic"`
	CommandTopic  string `json:"command_topic,omitempty"`
	QoS           int    `json:"qos,omitempty"`
	ValueTemplate string `json:"value_template,omitempty"`
	Unit          string `json:"unit_of_measurement,omitempty"`
	DeviceClass   string `json:"device_class,omitempty"`
	StateClass    string `json:"state_class,omitempty"`
	ExpireAfter   int64  `json:"expire_after,omitempty"`
	OffDelay      int    `json:"off_delay,omitempty"`
	Device        struct {
		Identifiers []string `json:"identifiers"`
		Name        string   `json:"name"`
	} `json:"device"`
}

// An announcement is a discovery message that reached the outbox.
type announcement struct {
	Digest string `json:"digest"`
	At     moment `json:"at"`
}

var deviceClasses = map[sensors.Unit]string{
	sensors.Celsius: "temperature", sensors.Pascal: "pressure", sensors.Lux: "illuminance",
	sensors.Volt: "voltage", sensors.Ampere: "current", sensors.Watt: "power",
	sensors.Hertz: "frequency", sensors.Second: "duration", sensors.Byte: "data_size",
}

func (n *node) sensorEntities(r reading) (all []entity) {
	if n.Discovery == "" {
		return nil
	}
	for _, v := range r.Values {
		e := entity{
			component: "sensor", id: r.Name + "-" + v.Name,
			Name: r.Name + " " + strings.ReplaceAll(v.Name, "_", " "), StateTopic: r.Topic,
			ValueTemplate: fmt.Sprintf("{{ %s }}", valueOf(v.Name)),
			Unit:          string(v.Unit), DeviceClass: deviceClasses[v.Unit], StateClass: "measurement",
			ExpireAfter: n.expiry(r.Sampling),
		}
		if v.Name == "humidity" {
			e.DeviceClass = "humidity"
		}
		if r.counts {
			e.StateClass = "total_increasing"
		}
		all = append(all, e)
	}
	return all
}

// valueOf is the template expression for a value of a JSON reading.
func valueOf(name string) string { return fmt.Sprintf("value_json['data'].get('%s')", name) }

// expiry is, in seconds, a time in which three of a source's reports arrive, so
// that two may be missed.
func (n *node) expiry(s config.Sampling) int64 {
	between := s.Every.Seconds()
	if s.Change != nil {
		between *= math.Ceil(s.Heartbeat.Seconds() / between)
	}
	// A report may wait for the rest of its batch.
	if batch := n.shortest().Seconds() * float64(n.SendEvery); between <= n.shortest().Seconds() {
		between = batch
	} else {
		between += batch - n.shortest().Seconds()
	}
	return int64(math.Ceil(3*between + (n.jitter() + n.Timeout).Seconds()))
}

func (n *node) inputEntities(in config.Input) []entity {
	e := entity{
		component: "binary_sensor", id: in.Name, Name: in.Name, StateTopic: in.Topic,
		ValueTemplate: fmt.Sprintf("{{ 'ON' if %s else 'OFF' }}", valueOf("level")),
	}
	if in.Pin.Edge != gpio.Both { // every message is a press, and none a release
		e.ValueTemplate, e.OffDelay = "ON", 1
	}
	return []entity{e}
}

func (n *node) outputEntities(o config.Output) []entity {
	// At QoS 1 the broker keeps a command for a node that sleeps.
	return []entity{{component: "switch", id: o.Name, Name: o.Name, StateTopic: o.Topic, CommandTopic: o.CommandTopic, QoS: 1}}
}

// announce adds to d those of a part's entities that are new, changed or due,
// and reports whether any was new or changed. It needs n.mu.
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
		e.Device.Name, e.Device.Identifiers = n.Name, []string{"dormouse/" + n.Name}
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
	for _, s := range n.Sensors {
		components[s.Name] = "sensor"
	}
	for _, c := range n.Counters {
		components[c.Name] = "sensor"
	}
	for _, in := range n.Inputs {
		components[in.Name] = "binary_sensor"
	}
	for _, o := range n.Outputs {
		components[o.Name], filters[o.CommandTopic] = "switch", true
	}

	n.mu.Lock()
	defer n.mu.Unlock()
	var d draft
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
	if err := n.commit(ctx, &d); err != nil {
		return err
	}
	d = draft{}
	n.announcePins(&d)
	if err := n.commit(ctx, &d); err != nil || n.Fleeting() { // which spares each wake a second reading of the folder
		return err
	}
	saved, err := persist.Inspect(n.Client.StateDir)
	for _, s := range saved.Subscriptions {
		if err == nil && !filters[s.Filter] {
			err = n.client.Unsubscribe(ctx, s.Filter)
		}
	}
	return err
}
