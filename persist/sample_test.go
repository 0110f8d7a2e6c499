package persist

import (
	"flag"
	"net/netip"
	"os"
	"path/filepath"
	"testing"
	"time"
)

var sampleOut = flag.String("sample", "", "write a sample of the current format to this new `folder`")

const sampleServer = "quic://gateway.example:14567"

var (
	sampleTime    = time.Unix(1_800_000_000, 5)
	sampleTicket  = Ticket{Identity: []byte("identity"), State: []byte("state"), Saved: sampleTime}
	sampleAlarm   = Message{Topic: "alarm", Payload: []byte("fire"), QoS: 1, Urgent: true}
	sampleMessage = Message{
		Topic: "home/küche", Payload: []byte(`{"t":21.5}`), QoS: 2, Retain: true, Text: true, Expiry: time.Hour,
		ContentType: "application/json", ResponseTopic: "reply", CorrelationData: []byte{0, 1},
		Properties: []Property{{"unit", "C"}, {"unit", "K"}},
	}
	sampleSession = SessionState{
		ClientID:      "hall",
		Subscriptions: []Subscription{{"a/#", 1, true, false, false}, {"b/+", 2, false, true, false}, {"c", 0, false, false, true}},
		Unsubscribed:  []string{"old"}, Subscribed: true, Received: []uint16{7, 65535},
		Suspect: 42, Strikes: 2, TimeFloor: sampleTime, LastBroker: sampleServer,
	}
	sampleBroker = Broker{
		Flight: 9, Address: netip.MustParseAddrPort("[2001:db8::1]:14567"), Version: 5,
		Limits:   Limits{Known: true, Receive: 20, Window: 1000, Aliases: 10, KeepAlive: 60, PacketSize: 1 << 20, QoS: 2, Retain: true},
		SkipQUIC: 3, SkipQUICUntil: sampleTime,
		Path: Path{Fastest: 1, Slowest: 2, Doubtful: 3, Timeouts: 1, UDPForgotten: time.Minute, TCPForgotten: time.Hour},
	}
)

func sampleClock() instant { return instant{Boot: 1, Uptime: time.Minute, Wall: sampleTime} }

// writeSample fills a folder with one of everything.
func writeSample(t testing.TB, dir string) {
	s := openDir(t, dir)
	s.now = sampleClock
	add(t, s, readings(0, 4)...)
	add(t, s, sampleMessage, sampleAlarm)
	all := records(t, s)[1:]
	s.SetSession(sampleSession)
	check(t, s.Save())
	s.MarkSent(all[3].ID)
	s.Done(all[1].ID)
	s.Release(all[2].ID)
	check(t, s.Reject(all[3], "not authorized"))
	s.SetBroker(sampleServer, sampleBroker)
	s.lost = losses{Dropped: 1, Expired: 2, Damaged: 3}
	check(t, s.SaveTicket(sampleServer, [32]byte{1}, sampleTicket))
	check(t, s.Close())
}

func checkSample(t *testing.T, dir string, broker Broker) {
	status, err := Inspect(dir)
	check(t, err)
	status.Bytes = 0 // depends on the width of the random sequence numbers
	equal(t, "status", status, Summary{
		ClientID: "hall", Queued: 4, Rejected: 1, Dropped: 1, Expired: 2, Damaged: 3,
		Subscriptions: sampleSession.Subscriptions, Tickets: []TicketInfo{{sampleServer, sampleTime}},
	})

	s := openDir(t, dir)
	s.now = sampleClock
	last := s.Last()
	all := records(t, s)
	equal(t, "records", all, []Record{{all[0].ID | 1, sampleAlarm, false}, {last - 8, reading(0), true}, {last, sampleMessage, false}})
	equal(t, "released", s.Released(), []ID{last - 4})
	aside, err := InspectRejected(dir)
	check(t, err)
	equal(t, "rejected", aside, []Rejected{{last - 2, reading(3), "not authorized", sampleTime}})
	equal(t, "session", s.Session(), sampleSession)
	equal(t, "broker", s.Broker(sampleServer) == broker, true)
	ticket, _ := s.Ticket(sampleServer, [32]byte{1})
	equal(t, "ticket", ticket, sampleTicket)
	equal(t, "urgent on a queued topic", add(t, s, Message{Topic: sampleMessage.Topic, Urgent: true}), last+2)
}

func TestEverythingSurvivesARestart(t *testing.T) {
	dir := t.TempDir()
	writeSample(t, dir)
	checkSample(t, dir, sampleBroker)
	if *sampleOut != "" {
		writeSample(t, *sampleOut)
		check(t, os.Remove(filepath.Join(*sampleOut, lockName)))
	}
}

// The stored folder is never written again: devices in the field hold its like.
func TestFormat1StaysReadable(t *testing.T) {
	dir := t.TempDir()
	check(t, os.CopyFS(dir, os.DirFS("testdata/v1")))
	plain := sampleBroker
	plain.Path = Path{}
	checkSample(t, dir, plain)
}
