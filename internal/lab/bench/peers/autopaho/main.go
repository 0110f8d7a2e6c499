// Autopaho publishes one message through autopaho's file queue. The queue and
// the session are synced, so that the message is as safe as Dormouse keeps it.
package main

import (
	"context"
	"errors"
	"net/url"

	"github.com/eclipse/paho.golang/autopaho"
	queue "github.com/eclipse/paho.golang/autopaho/queue/file"
	"github.com/eclipse/paho.golang/paho"
	"github.com/eclipse/paho.golang/paho/session/state"
	"github.com/eclipse/paho.golang/paho/store/file"
	"github.com/eclipse/paho.golang/paho/store/memory"

	"example.com/dormouse/internal/lab/bench/peers/job"
)

func main() { job.Main(wake) }

// A watchedStore tells of an acknowledgement, which the queue does not report.
type watchedStore struct {
	*file.Store
	acknowledged context.CancelFunc
}

func (s watchedStore) Delete(id uint16) error {
	job.Acknowledged("full")
	defer s.acknowledged()
	return s.Store.Delete(id)
}

func wake(j job.Job) error {
	broker, urlErr := url.Parse(j.URL)
	secure, tlsErr := j.TLS()
	waiting, queueErr := queue.New(j.State, "queue", ".msg", queue.WithDurable())
	unacknowledged, storeErr := file.New(j.State, "session", ".pkt", file.WithDurable())
	if err := errors.Join(urlErr, tlsErr, queueErr, storeErr); err != nil {
		return err
	}
	ctx := context.Background()
	pending, acknowledged := context.WithCancel(ctx)
	defer acknowledged()

	const day = 24 * 60 * 60
	c, err := autopaho.NewConnection(ctx, autopaho.ClientConfig{
		ServerUrls: []*url.URL{broker}, TlsCfg: secure, KeepAlive: 60, SessionExpiryInterval: day, Queue: waiting,
		ClientConfig: paho.ClientConfig{ClientID: j.ClientID, Session: state.New(watchedStore{unacknowledged, acknowledged}, memory.New())},
	})
	if err != nil {
		return err
	}
	message := &paho.Publish{Topic: j.Topic, QoS: 1, Payload: []byte(j.Message)}
	if err := c.PublishViaQueue(ctx, &autopaho.QueuePublish{Publish: message}); err != nil {
		return err
	}
	<-pending.Done()
	return c.Disconnect(ctx)
}
