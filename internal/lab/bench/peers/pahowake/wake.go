// Package pahowake does one wake with paho.mqtt.golang. It keeps nothing on disk.
package pahowake

import (
	paho "github.com/eclipse/paho.mqtt.golang"

	"example.com/dormouse/internal/lab/bench/peers/job"
)

// Do does the job.
func Do(j job.Job) error {
	secure, err := j.TLS()
	if err != nil {
		return err
	}
	collecting := j.Message == ""
	options := paho.NewClientOptions().AddBroker(j.URL).SetTLSConfig(secure).SetClientID(j.ClientID).
		SetProtocolVersion(4).SetCleanSession(!collecting).
		SetDefaultPublishHandler(func(_ paho.Client, m paho.Message) { job.Received(m.Payload()) })
	if j.WillTopic != "" {
		options.SetWill(j.WillTopic, "", 0, false)
	}
	c := paho.NewClient(options)
	if err := finish(c.Connect()); err != nil {
		return err
	}
	const patienceMillis = 1000
	defer c.Disconnect(patienceMillis)

	if collecting {
		return finish(c.Subscribe(j.Topic, 1, nil)) // Mosquitto's SUBACK follows what was queued
	}
	if err := finish(c.Publish(j.Topic, 1, false, j.Message)); err != nil {
		return err
	}
	job.Acknowledged("full")
	return nil
}

func finish(t paho.Token) error {
	t.Wait()
	return t.Error()
}
