package persist

import (
	"flag"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"
)

var sampleOut = flag.String("sample", "", "write a sample of the current format to this new `folder`")

const sampleServer = "quic://gateway.example:14567"

var (
	sampleTime    = time.Unix(1_800_000_000, 5)
	sampleTicket  = Ticket{Identity: []byte("identity"), State: []byte("state"), Saved: sampleTime}
	sampleAlarm   = Message{Topic: "alarm", Payload: []byte("fire"), QoS: 1, Urgent: true}
	sampleDeposit = Message{Topic: "door", Payload: []byte("open"), QoS: 2, Urgent: true}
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
		Digests: []Digest{{7, 70}, {65535, 1 << 31}}, Refusals: Refusals{SetAside: 3, Rounds: 4, Passed: 44},
		Stall: "the broker refuses everything", Board: "a board",
		Attempts: []Attempt{{8, 80, 2, []uint32{5, 6}, false}, {9, 90, 0, nil, true}}, Sweep: [2]Sweep{{10, 20}, {30, 40}},
	}
	sampleBroker = Broker{
		Flight: 9, Address: netip.MustParseAddrPort("[2001:db8::1]:14567"), Version: 5,
		Limits:   Limits{Known: true, Receive: 20, Window: 1000, Aliases: 10, KeepAlive: 60, PacketSize: 1 << 20, QoS: 2, Retain: true},
		SkipQUIC: 3, SkipQUICUntil: sampleTime, Wary: 2, Habits: Habits{FirstHeld: time.Second, NextHeld: time.Millisecond},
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
	s.Release(all[1].ID) // after it was given up
	s.Release(all[2].ID)
	check(t, s.Reject(all[3], "not authorized"))
	_, err := s.SetAside(sampleMessage, "no handler")
	check(t, err)
	s.SetSamples(50)
	s.SetBroker(sampleServer, sampleBroker)
	s.lost = [3]uint64{LostForRoom: 1, LostToExpiry: 2, LostToDamage: 3}
	check(t, s.SaveTicket(sampleServer, [32]byte{1}, sampleTicket))
	check(t, s.saveInPlace(nil))
	check(t, s.Close())
	check(t, Deposit(dir, Options{}, sampleDeposit))
	check(t, Deposit(dir, Options{}, sampleDeposit))
}

// checkSample reads the sample of a revision of the format. Revision 0 has no hints
// and no deposit.
func checkSample(t *testing.T, dir string, revision int) {
	session, broker, queued, samples, plain := sampleSession, sampleBroker, int64(7), 50, revision == 0
	unhandled := []Rejected{{0, sampleMessage, "no handler", sampleTime}}
	if revision < 2 {
		session.Attempts, session.Sweep, broker.FirstHeld, broker.NextHeld = nil, [2]Sweep{}, 0, 0
		queued, samples, unhandled = 6, 0, nil
	}
	if plain {
		session.Digests, session.Refusals, session.Stall, session.Board = nil, Refusals{}, "", ""
		broker.Path, broker.Wary, queued = Path{}, 0, 4
	}
	status, err := Inspect(dir)
	check(t, err)
	status.Bytes = 0 // depends on the width of the random sequence numbers
	equal(t, "status", status, Summary{
		ClientID: "hall", Queued: queued, Stall: session.Stall, Rejected: 1, Unhandled: len(unhandled), Dropped: 1, Expired: 2, Damaged: 3,
		Subscriptions: sampleSession.Subscriptions, Tickets: []TicketInfo{{sampleServer, sampleTime}},
	})

	s := openDir(t, dir)
	s.now = sampleClock
	last := s.Last()
	all := records(t, s)
	want := []Record{{all[0].ID | 1, sampleAlarm, false}, {last - 8, reading(0), true}, {last, sampleMessage, false}}
	released := []ID{last - 4}
	if !plain {
		want = slices.Insert(want, 1, Record{all[0].ID + 2, sampleDeposit, false})
		released = []ID{last - 6, last - 4}
	}
	if revision >= 2 {
		want = slices.Insert(want, 2, Record{all[0].ID + 4, sampleDeposit, false})
	}
	equal(t, "records", all, want)
	equal(t, "released", s.Released(), released)
	equal(t, "requeued", s.Requeue(), 1)
	equal(t, "size of the rejected is known", s.rejected.measured, !plain)
	aside, err := InspectRejected(dir)
	check(t, err)
	equal(t, "rejected", aside, []Rejected{{last - 2, reading(3), "not authorized", sampleTime}})
	aside, err = InspectUnhandled(dir)
	check(t, err)
	for i := range aside {
		aside[i].ID = 0 // random
	}
	equal(t, "unhandled", aside, unhandled)
	equal(t, "samples", s.Samples(), samples)
	equal(t, "session", s.Session(), session)
	equal(t, "broker", s.Broker(sampleServer) == broker, true)
	ticket, _ := s.Ticket(sampleServer, [32]byte{1})
	equal(t, "ticket", ticket, sampleTicket)
	equal(t, "urgent on a queued topic", add(t, s, Message{Topic: sampleMessage.Topic, Urgent: true}), last+2)
}

func TestEverythingSurvivesARestart(t *testing.T) {
	dir := t.TempDir()
	writeSample(t, dir)
	checkSample(t, dir, 2)
	if *sampleOut != "" {
		writeSample(t, *sampleOut)
		check(t, os.Remove(filepath.Join(*sampleOut, lockName)))
		check(t, os.Remove(filepath.Join(*sampleOut, depositLock)))
	}
}

// The stored folders are never written again: devices in the field hold their like.
func TestFormat1StaysReadable(t *testing.T) {
	for revision, sample := range []string{"testdata/v1", "testdata/folder-v1.1", "testdata/folder-v1.2"} {
		dir := t.TempDir()
		check(t, os.CopyFS(dir, os.DirFS(sample)))
		checkSample(t, dir, revision)
	}
}
