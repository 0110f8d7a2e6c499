//go:build full

package main

import (
	"testing"

	"example.com/dormouse/internal/gateway"
	"example.com/dormouse/internal/lab/testbed"
)

func TestAFileCrossesABrokerThatLimitsMessages(t *testing.T) {
	t.Parallel()
	for _, limit := range []string{"message_size_limit 16384", "message_size_limit 600", "max_packet_size 3000"} {
		for _, version := range []string{"5", "311"} {
			for _, way := range []string{"directly", "through the gateway"} {
				t.Run(limit+"/"+version+"/"+way, func(t *testing.T) {
					t.Parallel()
					m := testbed.StartMosquitto(t, testbed.MosquittoConfig{Extra: []string{limit}})
					flags := []string{"-V", version, "--broker", m.URL()}
					if way != "directly" {
						gw := testbed.Gateway(t, gateway.Config{Upstream: m.URL()})
						flags = append(flags[:3], gw.URL(), "--cafile", gw.CAFile())
					}
					sendsAFile(t, newDevice(t, flags...))
				})
			}
		}
	}
}
