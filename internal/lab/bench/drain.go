package main

import (
	"context"
	"crypto/tls"
	"net"
	"net/url"
	"time"

	"github.com/eclipse/paho.golang/autopaho"
	filequeue "github.com/eclipse/paho.golang/autopaho/queue/file"
	"github.com/eclipse/paho.golang/packets"
	"github.com/eclipse/paho.golang/paho"
	"periph.io/x/conn/v3/physic"

	"example.com/dormouse/internal/lab/testbed"
	"example.com/dormouse/internal/lab/testlink"
	"example.com/dormouse/sdk"
	"example.com/dormouse/sensors"
)

const drainRTT = 100 * time.Millisecond

// drain measures how long a backlog takes to cross a long link.
func drain(r *run) {
	readings := make([]string, r.samples(10_000, 500))
	for i := range readings {
		reading := sampleReading()
		reading.Seq = uint64(1 + i)
		readings[i] = string(reading.AppendJSON(nil))
	}
	theirs, ours := newDrainer(r, readings), newDrainer(r, readings)
	theirs.startAutopaho()
	ours.startDormouse()
	ourTime, theirTime := ours.finish(), theirs.finish()

	r.paragraph("Each client makes a full handshake and sends %d stored readings, of up to %d bytes, over a round trip of %v. The "+
		"time ends when a subscriber has them all, in order. With its default settings, autopaho syncs nothing.",
		len(readings), len(readings[len(readings)-1]), drainRTT)
	row := func(name string, seconds float64) []string {
		return []string{name, number(seconds), perSecond(float64(len(readings)) / seconds)}
	}
	r.table([]string{"Client", "Time, s", "Readings a second"}, [][]string{
		row("`dormouse pub`, through the gateway", ourTime),
		row("autopaho with its file queue, TLS 1.3", theirTime),
	})
	r.targets(atLeast("Speed of draining, ours over autopaho's", theirTime/ourTime, 10))
}

func sampleReading() sensors.Reading {
	return sensors.NewReading(sensors.Temperature(physic.ZeroCelsius+21*physic.Celsius), sensors.Humidity(40*physic.PercentRH))
}

// A drainer is one client's setup, and the readings that must cross it.
type drainer struct {
	*setup
	readings []string
	sub      *testbed.Process
	began    time.Time
}

func newDrainer(r *run, readings []string) *drainer {
	g := newSetup(r, testlink.Shape{RTT: drainRTT})
	// At QoS 1 the subscriber would fall behind, and by default Mosquitto keeps only 1,000 messages for it.
	sub := g.start(g.link.Server, g.mosquittoClient("mosquitto_sub", g.broker.Addr, "-q", "0", "-t", topic, "-F", observerPrefix+"%p")...)
	sub.Await("received SUBACK")
	return &drainer{setup: g, readings: readings, sub: sub}
}

// startDormouse stores all the readings but the last, which dormouse pub adds.
func (d *drainer) startDormouse() {
	ctx, state, last := testbed.Context(d), d.TempDir(), len(d.readings)-1
	broker := d.startGateway().url()
	c, err := sdk.Open(ctx, sdk.Config{Brokers: []string{broker}, CAFile: d.pki.CAFile, ClientID: clientID, StateDir: state})
	d.check(err)
	var msgs []sdk.Message
	for _, reading := range d.readings[:last] {
		msgs = append(msgs, sdk.Message{Topic: topic, Payload: []byte(reading), QoS: 1})
	}
	d.check(c.Publish(ctx, msgs...))
	d.check(c.Close())

	d.began = time.Now()
	d.start(d.link.Device, d.command("dormouse"), "pub", "--broker", broker, "--cafile", d.pki.CAFile, "--state", state,
		"-i", clientID, "-q", "1", "-t", topic, "--timeout", "10m", "-m", d.readings[last])
}

// startAutopaho fills the queue while the client waits to dial.
func (d *drainer) startAutopaho() {
	queue, err := filequeue.New(d.TempDir(), "queue", ".msg")
	d.check(err)
	filled := make(chan struct{})
	ctx, cancel := context.WithCancel(context.Background())
	d.Cleanup(cancel)
	c, err := autopaho.NewConnection(ctx, autopaho.ClientConfig{
		ServerUrls: []*url.URL{{Scheme: "tls", Host: d.broker.TLSAddr}}, Queue: queue,
		SessionExpiryInterval: 3600, ClientConfig: paho.ClientConfig{ClientID: clientID},
		AttemptConnection: func(ctx context.Context, _ autopaho.ClientConfig, u *url.URL) (net.Conn, error) {
			select {
			case <-filled:
			case <-ctx.Done():
			}
			conn, err := d.link.Device.Dial(ctx, "tcp", u.Host)
			if err != nil {
				return nil, err
			}
			return packets.NewThreadSafeConn(tls.Client(conn, peerTLS(d.pki, d.host))), nil
		},
		ConnectTimeout: 10 * time.Minute, // it includes the filling
	})
	d.check(err)
	d.Cleanup(func() { cancel(); <-c.Done() })
	for _, reading := range d.readings {
		d.check(c.PublishViaQueue(ctx, &autopaho.QueuePublish{Publish: &paho.Publish{Topic: topic, Payload: []byte(reading), QoS: 1}}))
	}
	d.began = time.Now()
	close(filled)
}

// finish confirms every reading, and returns the seconds until the last arrived.
func (d *drainer) finish() float64 {
	var line testbed.Line
	for _, reading := range d.readings {
		if line = d.sub.Await(observerPrefix); line.Text != observerPrefix+reading {
			d.Fatalf("mosquitto_sub printed %q, and the reading due was %q", line.Text, reading)
		}
	}
	return line.Time.Sub(d.began).Seconds()
}

// peerTLS gives another library the TLS settings that ours has.
func peerTLS(pki *testbed.PKI, host string) *tls.Config {
	return &tls.Config{RootCAs: pki.Pool, ServerName: host, MinVersion: tls.VersionTLS13, CurvePreferences: []tls.CurveID{tls.X25519}}
}
