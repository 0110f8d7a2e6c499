package cli

import (
	"encoding/json"
	"fmt"
	"io"
	"time"

	"example.com/dormouse/sdk"
)

// A report describes a run's last connection. Every key is always there, and
// what did not happen is empty or null. Durations count from Started.
type report struct {
	Broker    string        `json:"broker"`
	ClientID  string        `json:"client_id"`
	Transport sdk.Transport `json:"transport"`
	Handshake sdk.Handshake `json:"handshake"`
	MQTT      string        `json:"mqtt"`
	Cipher    string        `json:"cipher"`
	Streams   int           `json:"streams"`

	Started        *string  `json:"started"`
	Accepted       *string  `json:"accepted"`
	Acknowledged   *string  `json:"acknowledged"`
	SecuredMS      *float64 `json:"secured_ms"`
	AcceptedMS     *float64 `json:"accepted_ms"`
	AcknowledgedMS *float64 `json:"acknowledged_ms"`

	Connections uint64 `json:"connections"`
	Left        int64  `json:"left"`
	Usage       usage  `json:"usage"`
}

// usage is in IP bytes.
type usage struct {
	Today     int64     `json:"today"`
	Month     int64     `json:"month"`
	LastMonth int64     `json:"last_month"`
	Projected int64     `json:"projected"`
	Budget    int64     `json:"budget"`
	Start     time.Time `json:"start"`
	End       time.Time `json:"end"`
}

func (u usage) lines() []string {
	size := func(n int64) string {
		if n < 1e6 {
			return fmt.Sprintf("%.1f kB", float64(n)/1e3)
		}
		return fmt.Sprintf("%.2f MB", float64(n)/1e6)
	}
	month := fmt.Sprintf("%s since %s", size(u.Month), u.Start.Format(time.DateOnly))
	if u.Budget > 0 {
		month += ", of a budget of " + size(u.Budget)
	}
	return []string{month, fmt.Sprintf("%s today, %s last month, heading for %s", size(u.Today), size(u.LastMonth), size(u.Projected))}
}

func writeReport(w io.Writer, s sdk.Status) {
	c := s.Connection
	r := report{
		Broker: c.Broker, ClientID: s.ClientID, Transport: c.Transport, Handshake: c.Handshake,
		Cipher: c.Cipher, Streams: c.Streams, Connections: s.Connections, Left: s.Queued, Usage: usage(s.Usage),
		Started: stamp(c.Started), Accepted: stamp(c.Accepted), Acknowledged: stamp(c.Acknowledged),
		SecuredMS:      millis(c.Started, c.Secured),
		AcceptedMS:     millis(c.Started, c.Accepted),
		AcknowledgedMS: millis(c.Started, c.Acknowledged),
	}
	if s.Connections > 0 {
		r.MQTT = c.Version.String()
	}
	_ = json.NewEncoder(w).Encode(r) // there is nowhere to report a failure
}

func stamp(t time.Time) *string {
	if t.IsZero() {
		return nil
	}
	return new(t.UTC().Format("2006-01-02T15:04:05.000000000Z07:00"))
}

func millis(from, to time.Time) *float64 {
	if to.IsZero() {
		return nil
	}
	return new(float64(to.Sub(from).Microseconds()) / 1000)
}
