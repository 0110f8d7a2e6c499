// Package config reads and checks a node's file.
//
// It reads that file and the credentials it names, and touches no hardware,
// network or state. Each mistake is reported with its line and its fix. No
// error shows a line of the file, or a value that might be a secret.
package config

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"example.com/dormouse/cmd/dormouse/internal/connection"
	"example.com/dormouse/cmd/dormouse/internal/node/chips"
	"example.com/dormouse/internal/packet"
	"example.com/dormouse/internal/textfile"
	"example.com/dormouse/sdk"
)

// Node is a checked file, with its defaults filled in.
type Node struct {
	Name      string
	JSON      bool
	SendEvery int
	Power     Power
	Once      bool
	RTC       string
	// Client has no StateDir unless the file gives one.
	Client sdk.Config
	// Timeout bounds one wake.
	Timeout time.Duration
	// Patient has Timeout count only time without headway, as it does by default.
	Patient bool
	// Discovery is Home Assistant's prefix, or empty.
	Discovery   string
	DisplayName string
	// DiagnosticsTopic is empty unless Home Assistant is to get them.
	DiagnosticsTopic string
	Availability     Availability
	// NetworkWait is how long a wake waits for a connection before Timeout starts.
	NetworkWait time.Duration
	// Period is the time between runs of a node that runs once, where the file does not say.
	Period time.Duration
	// Doubts are likely mistakes that the node can run with, or nil.
	Doubts error

	Sensors  []Sensor
	Counters []Counter
	Inputs   []Input
	Outputs  []Output
}

// Availability is how Home Assistant learns whether an awake node is there.
type Availability struct {
	Topic string // of the will; empty if it does not
	Own   bool   // the node supplies the will and the birth, since the file has none
}

// Power is what a node does between samples.
type Power string

// The values of the power key.
const (
	Sleep   Power = "sleep"
	Awake   Power = "awake"
	Suspend Power = "suspend"
	Halt    Power = "halt"
)

// Fleeting reports whether each sample is taken by a new process.
func (n *Node) Fleeting() bool { return n.Once || n.Power == Halt }

const (
	maxParts    = 64
	maxProblems = 20
	maxDuration = 720 * time.Hour
)

// A loader builds a Node.
type loader struct {
	Node
	offline bool
	dir     string
	topic   string
	// The lines that took each name, topic and GPIO line.
	taken       map[claim]int
	sensorLines []int
	doubts      []problem
}

type claim struct{ kind, name string }

// Load reads the file at path, for a node that runs once or for good.
func Load(path string, once bool) (*Node, error) {
	return (&loader{Node: Node{Once: once}}).read(path)
}

// LoadSensors returns the file's sensors. It skips the broker's settings, whose
// secrets a person who checks the wiring may not be allowed to read.
func LoadSensors(path string) ([]Sensor, error) {
	n, err := (&loader{offline: true}).read(path)
	if err != nil {
		return nil, err
	}
	return n.Sensors, nil
}

func (l *loader) read(path string) (*Node, error) {
	text, err := textfile.Read(path)
	if err != nil {
		return nil, err
	}
	root, p := parse(text)
	if p != nil {
		return nil, describe(path, []problem{*p})
	}
	var problems []problem
	l.taken = map[claim]int{}
	if l.dir, err = filepath.Abs(filepath.Dir(path)); err != nil {
		return nil, err
	}
	l.load(&table{value: root, title: "the file", problems: &problems})
	if len(problems) > 0 {
		return nil, describe(path, problems)
	}
	l.Doubts = describe(path, l.doubts)
	return &l.Node, nil
}

func describe(path string, problems []problem) error {
	slices.SortStableFunc(problems, func(a, b problem) int { return cmp.Compare(a.line, b.line) })
	var errs []error
	for _, p := range problems[:min(len(problems), maxProblems)] {
		errs = append(errs, fmt.Errorf("%s:%d: %s", path, p.line, p.text))
	}
	if more := len(problems) - maxProblems; more > 0 {
		errs = append(errs, fmt.Errorf("and %d more", more))
	}
	return errors.Join(errs...)
}

func (l *loader) load(t *table) {
	l.Name = name(t, hostName())
	l.DisplayName = displayName(t)
	l.topic = topic(t, "topic", "dormouse/"+l.Name)
	l.SendEvery = t.int("send_every", 1, 1, 10_000)
	l.Client.StateDir = l.path(t, "state")
	l.Client.OutboxBytes, l.Client.DropOldest = t.size("outbox_size", 1<<10, 1<<40), t.bool("drop_oldest", false)
	if text := t.string("budget", ""); text != "" {
		var err error
		l.Client.Budget, err = connection.ParseBudget(text)
		t.fail("budget", err)
	}
	l.power(t)
	ha := l.format(t)
	if broker := t.section("broker"); broker != nil && !l.offline {
		l.broker(broker)
	} else if !t.has("broker") && !l.offline {
		t.failf("", `the file needs a [broker] section, with a url such as "quic://gateway"`)
	}
	each(t, "sensor", l.sensor) // which adds them
	l.Counters = each(t, "counter", l.counter)
	l.Inputs = each(t, "input", l.input)
	l.Outputs = each(t, "output", l.output)
	if ha != nil {
		l.homeAssistant(ha)
	}
	var wait time.Duration
	if l.Power == Halt && l.Patient {
		wait = 45 * time.Second
	}
	l.NetworkWait = t.duration("network_wait", wait, 0, 10*time.Minute)
	t.close()

	sampled := len(l.Sensors) + len(l.Counters)
	switch parts := sampled + len(l.Inputs) + len(l.Outputs); {
	case len(*t.problems) > 0: // which may be the cause of what follows
	case parts == 0:
		t.failf("", `the node has nothing to do: add a [[sensor]], such as one with driver = "health"`)
	case parts > maxParts:
		t.failf("", "%d sensors, inputs, counters and outputs: the most is %d", parts, maxParts)
	case sampled == 0 && len(l.Outputs) > 0 && l.Power != Awake:
		t.failf("output", `with no sensor to wake it, the node would never hear a command: set power = "awake"`)
	}
}

func each[T any](t *table, key string, read func(*table) T) (all []T) {
	for _, section := range t.sections(key) {
		all = append(all, read(section))
		section.close()
	}
	return all
}

func isRTCName(s string) bool { return s != "rtc" && strings.TrimRight(s, "0123456789") == "rtc" }

func (l *loader) power(t *table) {
	l.Power = Power(t.choose("power", "sleep", "sleep", "awake", "suspend", "halt"))
	l.RTC = t.string("rtc", "rtc0")
	switch {
	case l.Once && l.Power != Sleep:
		t.failf("power", "power = %q cannot go with --once, which leaves after one sample: remove one of them", l.Power)
	case l.Power == Awake && l.SendEvery > 1:
		t.failf("send_every", `power = "awake" sends each reading at once: remove it or send_every`)
	case !isRTCName(l.RTC):
		t.failf("rtc", `rtc must be a name in /sys/class/rtc, such as "rtc0"`)
	}
}

// format returns the [home_assistant] section, if there is one.
func (l *loader) format(t *table) (ha *table) {
	format := "msgpack"
	if ha = t.section("home_assistant"); ha != nil {
		l.Discovery, format = topic(ha, "prefix", "homeassistant"), "json"
	}
	l.JSON = t.choose("format", format, "msgpack", "json") == "json"
	if l.Discovery != "" && !l.JSON {
		t.failf("format", `Home Assistant reads only JSON: set format = "json", or remove the line`)
	}
	return ha
}

// homeAssistant comes after the parts, whose topics it must not take.
func (l *loader) homeAssistant(t *table) {
	defer t.close()
	free := func(level string) string {
		for l.taken[claim{"topic", l.topic + "/" + level}] != 0 {
			level += "_"
		}
		return l.topic + "/" + level
	}
	if t.bool("diagnostics", true) {
		l.DiagnosticsTopic = free("diagnostics")
	}
	switch c := &l.Client; {
	case !t.bool("availability", true) || l.Power != Awake:
	case c.Will == nil:
		l.Availability = Availability{free("availability"), true}
		c.Will = &sdk.Message{Topic: l.Availability.Topic, Payload: []byte("offline"), QoS: 1, Retain: true}
	case c.Birth != nil && c.Will.Retain && len(c.Will.Payload) > 0:
		l.Availability.Topic = c.Will.Topic
	}
}

// doubtf notes a likely mistake that earlier releases ran with.
func (l *loader) doubtf(t *table, key, format string, args ...any) {
	(&table{value: t.value, problems: &l.doubts}).failf(key, format, args...)
}

func (l *loader) path(t *table, key string) string {
	switch p := t.string(key, ""); {
	case p == "", filepath.IsAbs(p):
		return p
	case strings.HasPrefix(p, "~/"):
		t.failf(key, "%s starts with ~, which only a shell expands: write the path in full", key)
		return ""
	default:
		return filepath.Join(l.dir, p)
	}
}

// claim reports a second use of something that cannot be shared.
func (l *loader) claim(t *table, key, kind, name string) (ok bool) {
	if first, taken := l.taken[claim{kind, name}]; taken && name != "" {
		t.failf(key, "the %s %q is already used on line %d: give this one another %s", kind, name, first, key)
		return false
	}
	l.taken[claim{kind, name}] = t.lineOf(key)
	return true
}

func name(t *table, fallback string) string {
	s := t.string("name", fallback)
	if s != "" && !chips.IsName(s) {
		t.failf("name", "name %.70q: use up to 64 of a-z, A-Z, 0-9, - and _", s)
		return fallback
	}
	return s
}

func hostName() string {
	host, _ := os.Hostname() // the fallback below serves
	host, _, _ = strings.Cut(host, ".")
	return cmp.Or(strings.Join(strings.FieldsFunc(host, func(r rune) bool { return !chips.IsName(string(r)) }), ""), "node")
}

func topic(t *table, key, fallback string) string {
	s := t.string(key, fallback)
	switch err := packet.CheckTopic(s); {
	case s == fallback:
	case strings.ContainsAny(s, "+#"):
		t.failf(key, "%s %.70q has a wildcard: name one topic, without + or #", key, s)
	case err != nil:
		t.failf(key, "%s: %v", key, err)
	case len(s) > 512, s[0] == '$', strings.HasSuffix(s, "/"), strings.Contains(s, " "):
		t.failf(key, "%s %.70q: use up to 512 bytes, with no spaces, no $ first and no / last", key, s)
	default:
		return s
	}
	return fallback
}
