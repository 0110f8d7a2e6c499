package node

import (
	"context"
	"errors"
	"time"

	"example.com/dormouse/cmd/dormouse/internal/node/config"
	"example.com/dormouse/sdk"
	"example.com/dormouse/sensors"
)

const (
	// diagnosticsPart is no name that a file can give.
	diagnosticsPart = "(node)"
	diagnoseEvery   = time.Hour
)

func diagnostics(backlog int64, took time.Duration, bytes uint64) sensors.Reading {
	return sensors.NewReading(
		sensors.Value{Name: "backlog", Number: float64(backlog)},
		sensors.Value{Name: "wake_time", Unit: sensors.Second, Number: float64(took.Milliseconds()) / 1000},
		sensors.Value{Name: "wake_size", Unit: sensors.Byte, Number: float64(bytes)},
	)
}

// planDiagnostics has the next wake report on itself, once an hour and around an outage,
// since that costs it a round trip.
func (n *node) planDiagnostics(d *draft) {
	if n.DiagnosticsTopic == "" || n.Power == config.Awake {
		return
	}
	m, now := n.memory.of(diagnosticsPart), n.moment()
	behind := n.queued() > int64(len(n.sources)*n.SendEvery+len(n.Inputs)+len(n.Outputs))
	if behind || m.Behind || !now.within(diagnoseEvery, m.Sampled) {
		n.diagnosing.Store(true)
		if !behind { // an outage must not cost a write for each sample
			m.Sampled = now
		}
	}
	m.Behind = behind
	n.announce(d, diagnosticsPart, n.diagnosticEntities())
}

// diagnose publishes how many messages were waiting, and what the wake cost. It is not
// stored, since it is only of the moment.
func (n *node) diagnose(ctx context.Context, backlog int64, took time.Duration, bytes uint64) {
	if n.DiagnosticsTopic == "" {
		return
	}
	payload := diagnostics(backlog, took, bytes).AppendJSON(nil)
	n.note("state", n.client.Publish(ctx, sdk.Message{Topic: n.DiagnosticsTopic, Payload: payload, Retain: true, ContentType: sensors.ContentTypeJSON}))
}

// checkVersion warns of a broker that Home Assistant will stop working with.
func (n *node) checkVersion(c sdk.Connection) {
	if n.Discovery != "" && n.Client.Version == 0 && c.Version == sdk.MQTT311 {
		n.note("Home Assistant", errors.New("the broker speaks only MQTT 3.1.1, and Home Assistant needs 5 from 2027.1: use Mosquitto, behind the gateway if you like"))
	} else if c.Version != 0 {
		n.note("Home Assistant", nil)
	}
}
