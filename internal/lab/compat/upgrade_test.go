//go:build full

package compat

import (
	"encoding/json"
	"fmt"
	"strings"
	"testing"

	"example.com/dormouse/internal/lab/testbed"
)

func TestOldClientWorksWithTodaysGateway(t *testing.T) { expectToWorkTogether(t, old(t), today(t)) }
func TestTodaysClientWorksWithOldGateway(t *testing.T) { expectToWorkTogether(t, today(t), old(t)) }

func expectToWorkTogether(t *testing.T, client, gateway version) {
	for _, auth := range []string{"none", "cert"} {
		for qos := range byte(3) {
			t.Run(fmt.Sprintf("auth=%s/qos=%d", auth, qos), func(t *testing.T) {
				s := newSite(t, auth)
				s.serve(t, gateway)
				seen := testbed.Observe(t, s.broker, "barn/up")
				barn := s.device(t, gateway, "barn")
				for i, want := range []string{"full", "early", "early"} {
					payload := fmt.Sprint("wake-", i+1)
					if got := barn.wake(t, client, fmt.Sprintf("pub -t barn/up -q %d -m %s", qos, payload)); got != want {
						t.Errorf("the handshake of %s was %q, want %q", payload, got, want)
					}
					if m := seen.Expect("barn/up", payload); m.QoS != qos {
						t.Errorf("%s arrived at QoS %d", payload, m.QoS)
					}
				}
				seen.ExpectNothing("barn/up")

				seen.Send(testbed.Message{Topic: "barn/down", Payload: "open", QoS: max(qos, 1), Retain: true})
				if got, _ := barn.run(t, client, 0, fmt.Sprintf("sub -t barn/down -C 1 -q %d", qos)); got != "open\n" {
					t.Errorf("the subscriber got %q", got)
				}
			})
		}
	}
}

func TestTodaysClientDrainsAnOldBacklog(t *testing.T) {
	before, now := old(t), today(t)
	s := newSite(t, "cert")
	s.serve(t, now)
	barn := s.device(t, now, "barn")
	barn.wake(t, before, "pub -t barn/hello -q 1 -m hello")
	const backlog = 10
	for i := range backlog {
		barn.run(t, before, 75, fmt.Sprintf("pub --timeout 0 -t barn/up -q %d -m %d", 1+i/(backlog/2), i))
	}

	type status struct {
		ClientID                          string `json:"client_id"`
		Queued, Dropped, Expired, Damaged int
	}
	statusBy := func(v version) (st status) {
		t.Helper()
		out, _ := expectExit(t, 0, v.client, "status", "--json", "--state", barn.state)
		if err := json.Unmarshal([]byte(out), &st); err != nil {
			t.Fatal(err)
		}
		return st
	}
	id := statusBy(before).ClientID
	if got, want := statusBy(now), (status{ClientID: id, Queued: backlog}); got != want {
		t.Errorf("before the flush, the status is %+v, want %+v", got, want)
	}
	seen := testbed.Observe(t, s.broker, "barn/up")
	if got := barn.wake(t, now, "flush"); !strings.HasPrefix(got, "early") { // which is refused once, in favour of compression
		t.Errorf("with the old client's ticket, the handshake was %q", got)
	}
	for i := range backlog {
		seen.Expect("barn/up", fmt.Sprint(i))
	}
	seen.ExpectNothing("barn/up")
	if got, want := statusBy(now), (status{ClientID: id}); got != want {
		t.Errorf("after the flush, the status is %+v, want %+v", got, want)
	}
}

func TestTodaysGatewayOpensAnOldStateFolder(t *testing.T) {
	before, now := old(t), today(t)
	s := newSite(t, "cert")
	gateway := s.serve(t, before)
	barn, house, sold := s.device(t, before, "barn"), s.device(t, before, "house"), s.device(t, before, "sold")
	expectExit(t, 0, before.gateway, "revoke", "sold", "--state", s.state)
	house.run(t, before, 0, "sub -c -q 1 -t barn/up -E")
	barn.wake(t, before, "pub -t barn/door -q 1 -r -m retained")
	for i := range 3 {
		barn.wake(t, before, fmt.Sprint("pub -t barn/up -q 1 -m ", i))
	}
	if code := gateway.Stop(); code != 0 {
		t.Fatalf("the old gateway exited with %d: %v", code, gateway.Lines())
	}

	s.serve(t, now)
	if got := barn.wake(t, before, "pub -t barn/up -q 1 -m 3"); got == "full" {
		t.Error("the old gateway's ticket was not accepted")
	}
	if got := barn.wake(t, before, "pub -t barn/up -q 1 -m 4"); got != "early" {
		t.Errorf("the second handshake after the upgrade was %q", got)
	}
	if got, _ := house.run(t, before, 0, "sub -c -q 1 -t barn/up -C 5"); got != "0\n1\n2\n3\n4\n" {
		t.Errorf("the stored session got %q", got)
	}
	testbed.Observe(t, s.broker, "barn/door").Expect("barn/door", "retained")
	if _, said := sold.run(t, before, 1, "pub -t sold/up -q 1 -m no"); !strings.Contains(said, "certificate") {
		t.Errorf("the revoked device said %q", said)
	}
}
