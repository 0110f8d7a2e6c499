package node

import (
	"context"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"example.com/dormouse/cmd/dormouse/internal/node/chips"
	"example.com/dormouse/cmd/dormouse/internal/node/config"
	"example.com/dormouse/internal/lab/testbed"
	"example.com/dormouse/internal/packet"
	"example.com/dormouse/sdk"
	"example.com/dormouse/sensors"
)

const (
	air      = "[[sensor]]\nname = 'air'\ndriver = 'tmp102'\n"
	soil     = "[[sensor]]\nname = 'soil'\ndriver = 'lm75'\n"
	onChange = air + "change = { temperature = 0.3 }\nheartbeat = '10m'\n"
)

func TestOnlyChangesAndHeartbeatsAreReportedAcrossRuns(t *testing.T) {
	r := newRig(t)
	for _, degrees := range []float64{20.1, 20.2, 20.3, 20.4, 20.2} {
		r.set("tmp102", degrees)
		r.mustOnce(onChange)
		r.pass(time.Minute)
	}
	first, second := r.expect("air", 20.1), r.expect("air", 20.4)
	if first.Seq != 1 || second.Seq != 2 {
		t.Errorf("numbered %d and %d", first.Seq, second.Seq)
	}
	r.gateway.Stop() // with nothing to say, it does not connect
	r.mustOnce(onChange)
	r.adjust = func(c *config.Node) { c.Timeout, c.Patient = time.Millisecond, false }
	r.pass(8*time.Minute - time.Second) // a timer is never exact
	if err := r.once(onChange); !errors.Is(err, sdk.ErrPending) {
		t.Fatalf("the heartbeat gave %v, want it stored", err)
	}
}

func TestAValueThatWasNotStoredIsNotHeldBack(t *testing.T) {
	r := newRig(t)
	r.mustOnce(onChange)
	r.expect("air", 20)
	r.set("tmp102", 25)
	r.adjust = func(c *config.Node) { c.Sensors[0].Topic = "refused/#" }
	if err := r.once(onChange); err == nil || errors.Is(err, sdk.ErrPending) {
		t.Fatalf("a refused reading gave %v", err)
	}
	if text := readFile(t, r.dir, "state", "node.json"); strings.Contains(text, "reported") {
		t.Fatalf("a power cut while publishing would have left %s", text)
	}
	r.adjust = func(*config.Node) {}
	r.mustOnce(onChange)
	r.expect("air", 25)
}

func TestBatchesAndSlowSensorsCarryOnAcrossRuns(t *testing.T) {
	r := newRig(t)
	r.set("lm75", 5)
	const file = "send_every = 3\n" + air + soil + "every = '2m'"
	for range 2 {
		if err := r.once(file); !errors.Is(err, sdk.ErrPending) {
			t.Fatalf("got %v, want the sample held", err)
		}
		r.pass(59 * time.Second)
	}
	r.expectNothing()
	r.mustOnce(file)
	counts := map[string]int{}
	for range 5 {
		counts[r.seen.Next().Topic]++
	}
	if counts["dormouse/n/air"] != 3 || counts["dormouse/n/soil"] != 2 {
		t.Errorf("received %v", counts)
	}
	if err := r.once(file); !errors.Is(err, sdk.ErrPending) {
		t.Fatalf("got %v, want a new batch", err)
	}
}

func TestABatchOutlivesANodeThatIsRestarted(t *testing.T) {
	r := newRig(t)
	const file = "send_every = 3\n" + air
	for range 2 {
		stop := r.start(file)
		r.asleep()
		stop()
	}
	r.expectNothing()
	r.start(file)
	for range 3 {
		r.expect("air", 20)
	}
}

func TestTheBatchOfAnEarlierReleaseCarriesOverOnce(t *testing.T) {
	r := newRig(t)
	r.write("state/node.json", `{"version":1,"batch":2}`)
	for _, want := range []string{"sample 3 of", "sample 4 of"} {
		if err := r.once("send_every = 5\n" + air); err == nil || !strings.Contains(err.Error(), want) {
			t.Fatalf("got %v, want %s", err, want)
		}
	}
}

func TestAFailingSensorSparesTheOthersAndRecovers(t *testing.T) {
	r := newRig(t)
	r.adjust = func(c *config.Node) { c.Power = config.Awake }
	r.start(soil + air)
	for range 2 {
		r.expect("air", 20)
		r.asleep()
		r.pass(time.Minute)
	}
	r.expect("air", 20)
	r.asleep()
	r.expectLogged("unplugged", 1)
	r.set("lm75", 5)
	r.pass(time.Minute)
	if a, b := r.seen.Next().Topic, r.seen.Next().Topic; a == b {
		t.Errorf("both readings are from %s", a)
	}
	r.expectLogged("working again", 1)
}

func TestOnceFailsForABrokenSensorButSendsTheRest(t *testing.T) {
	r := newRig(t)
	if err := r.once(soil + air); err == nil || !strings.Contains(err.Error(), "soil") {
		t.Fatalf("got %v", err)
	}
	r.expect("air", 20)
	if err := r.once("send_every = 5\n" + soil + air); err == nil || errors.Is(err, sdk.ErrPending) {
		t.Fatalf("got %v, which a timer would take for success", err)
	}
}

func TestOnceTellsOfReadingsThatWereDropped(t *testing.T) {
	r := newRig(t)
	for range 50 {
		if err := r.once("send_every = 100\noutbox_size = '1KiB'\ndrop_oldest = true\n" + air); !errors.Is(err, sdk.ErrPending) {
			t.Fatal(err)
		}
	}
	if !strings.Contains(r.log.String(), "dropped its oldest") {
		t.Errorf("it logged %q", &r.log)
	}
}

func TestOnceFailsForAReadingThatWasDamaged(t *testing.T) {
	r := newRig(t)
	const file = "send_every = 3\n" + air
	for range 2 {
		if err := r.once(file); !errors.Is(err, sdk.ErrPending) {
			t.Fatal(err)
		}
	}
	paths, _ := fs.Glob(os.DirFS(r.dir), "state/*")
	for _, path := range paths {
		if text := readFile(t, r.dir, path); strings.Contains(text, "dormouse/n/air") {
			r.write(path, strings.Replace(text, "dormouse/n/air", "dormouse/n/aix", 1))
		}
	}
	if err := r.once(file); err == nil || !strings.Contains(err.Error(), "damaged") {
		t.Fatalf("got %v", err)
	}
}

func TestOnceFailsForAReadingThatTheBrokerRejects(t *testing.T) {
	r, peer := newRig(t), testbed.NewPeer(t, testbed.PeerConfig{})
	r.adjust = func(c *config.Node) {
		c.Client.Brokers, c.Client.CAFile = []string{"quic://" + peer.Addr()}, peer.PKI.CAFile
	}
	done := make(chan error, 1)
	go func() { done <- r.once(air) }()
	s, _ := peer.Accept().Greet(packet.Connack{})
	s.Send(&packet.Ack{Kind: packet.TypePuback, ID: testbed.Expect[*packet.Publish](s).ID, Reason: packet.TopicInvalid})
	testbed.Expect[*packet.Disconnect](s)
	s.Close()
	if err := testbed.Receive(t, done, "the run to end"); err == nil || errors.Is(err, sdk.ErrPending) || !strings.Contains(err.Error(), "dormouse rejected") {
		t.Fatalf("got %v", err)
	}
}

func TestAnAwakeNodeIsOnlineAgainWithEachConnection(t *testing.T) {
	r := newRig(t)
	in := r.inbox()
	r.adjust = func(c *config.Node) { c.Client.ClientID = "n" }
	r.start(awake + "[home_assistant]\n" + air)
	contains(t, in.next("dormouse/n/availability"), "online")

	rival, err := sdk.Open(t.Context(), sdk.Config{Brokers: []string{r.gateway.URL()}, CAFile: r.gateway.CAFile(), ClientID: "n", MemoryOnly: true})
	if err != nil {
		t.Fatal(err)
	}
	if err := errors.Join(rival.Wake(testbed.Context(t)), rival.Close()); err != nil {
		t.Fatal(err)
	}
	for in.next("dormouse/n/availability") != "online" { // its will may come first
		continue
	}
}

func TestSamplesMissedInASuspendAreNotMadeUp(t *testing.T) {
	r := newRig(t)
	r.start(air + "every = '1s'")
	r.expect("air", 20)
	r.asleep()
	r.pass(time.Hour)
	r.expect("air", 20)
	if left := r.asleep() - r.moment().Uptime; left != time.Second {
		t.Errorf("the next sample is %v away", left)
	}
}

type stuck chan struct{}

func (s stuck) Read(context.Context) (sensors.Reading, error) { <-s; return sensors.Reading{}, nil }
func (stuck) Close() error                                    { return nil }

func TestAReadAfterTheEndLeavesTheDeviceForTheLastOne(t *testing.T) {
	p := newProbe("GPIO17", 0, func() (chips.Device, error) { return nil, errors.New("opened") })
	ended, end := context.WithCancel(t.Context())
	end()
	if _, err := p.read(ended); !errors.Is(err, context.Canceled) || len(p.idle) != 1 {
		t.Fatalf("got %v, with %d devices idle", err, len(p.idle))
	}
}

func TestAStuckSensorIsGivenUpOnUntilItAnswers(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := make(stuck)
		p := newProbe("bme280", 0, func() (chips.Device, error) { return s, nil })
		began := time.Now()
		for range 3 {
			if _, err := p.read(t.Context()); !errors.Is(err, errStuck) || !strings.HasPrefix(err.Error(), "bme280: ") || time.Since(began) != readTimeout+readGrace {
				t.Fatalf("got %v after %v", err, time.Since(began))
			}
		}
		close(s)
		synctest.Wait()
		if _, err := p.read(t.Context()); err != nil {
			t.Fatal(err)
		}
	})
}

func TestTimeAcrossBootsCountsOnlyIfBelievable(t *testing.T) {
	noon := time.Date(2027, 1, 1, 12, 0, 0, 0, time.UTC)
	then := moment{1, time.Hour, noon}
	for name, c := range map[string]struct {
		now  moment
		want bool
	}{
		"the clock jumped":         {moment{1, 61 * time.Minute, noon.AddDate(1, 0, 0)}, true},
		"a reboot with an RTC":     {moment{2, time.Minute, noon.Add(5 * time.Minute)}, true},
		"a long halt":              {moment{2, time.Minute, noon.Add(2 * time.Hour)}, false},
		"a reboot to 1970":         {moment{2, time.Minute, time.Unix(60, 0)}, false},
		"a clock restored to noon": {moment{2, time.Minute, noon.Add(50 * time.Second)}, false},
	} {
		if got := c.now.within(time.Hour, then); got != c.want {
			t.Errorf("%s: got %v", name, got)
		}
	}
}

func TestTheMemoryOfVersion1IsRead(t *testing.T) {
	r := newRig(t)
	r.write("state/node.json", readFile(t, "testdata", "node-v1.json"))
	r.pins.Pin("GPIO22").Set(false)
	r.start("power = 'awake'\n" + onChange + rain + fan + "start = 'last'")
	got := map[string]string{}
	for range 2 {
		m := r.seen.Next()
		got[filepath.Base(m.Topic)] = m.Payload
	}
	reading, _ := sensors.Decode([]byte(got["rain"]))
	if n, _ := reading.Count(); n != 5_000_000_000 || got["fan"] != "ON" {
		t.Errorf("got %q", got)
	}
	r.expectNothing() // air was reported a moment ago
}

func TestADamagedMemoryIsReplacedAndANewerOneRefused(t *testing.T) {
	r := newRig(t)
	for _, damage := range []string{"", `{"version":1,"parts":{"air"`, "null", `{"version":1,"batch":-7,"parts":{"air":null,"old":null}}`} {
		r.write("state/node.json", damage)
		r.mustOnce(onChange)
		r.expect("air", 20)
	}
	r.expectLogged("damaged", 3)
	const newer = `{"version":2,"parts":[]}`
	r.write("state/node.json", newer)
	if err := r.once(onChange); err == nil || readFile(t, r.dir, "state", "node.json") != newer {
		t.Fatalf("got %v, want the file refused and untouched", err)
	}
}

func TestTheBoardStopsAfterSendingAndOnlyWithAnAlarm(t *testing.T) {
	r := newRig(t)
	halts := 0
	r.halt = func() error { halts++; return nil }
	const file = "power = 'halt'\n" + air + "every = '10m'"
	stop := r.start(file)
	r.expect("air", 20)
	r.asleep() // with no RTC
	stop()
	r.expectLogged("needs a real-time clock", 1)

	r.write("sys/class/rtc/rtc0/wakealarm", "")
	r.write("sys/class/rtc/rtc0/since_epoch", "1000\n")
	r.write("sys/power/state", "freeze mem\n")
	if err := r.run(testbed.Context(t), file, false); err != nil {
		t.Fatal(err)
	}
	r.expect("air", 20)
	if alarm := readFile(t, r.dir, "sys/class/rtc/rtc0/wakealarm"); halts != 1 || alarm != "1600" {
		t.Errorf("%d halts, with the alarm at %s", halts, alarm)
	}

	r.start("power = 'suspend'\n" + air)
	r.expect("air", 20)
	r.asleep()
	if state := readFile(t, r.dir, "sys/power/state"); state != "freeze" {
		t.Errorf("the state is %q", state)
	}
}

func TestASlowSensorDoesNotHoldUpTheOthers(t *testing.T) {
	r, slow := newRig(t), make(stuck)
	r.open = func(c chips.Chip) (chips.Device, error) {
		if c.Driver == "lm75" {
			return slow, nil
		}
		return thermometer{r, c.Driver}, nil
	}
	r.start(soil + "address = 0x49\n" + air + "every = '100ms'")
	for range 3 {
		r.expect("air", 20)
		r.asleep()
		r.pass(100 * time.Millisecond)
	}
	r.expectLogged("no answer", 0)
	close(slow)
}

func TestAThresholdForAValueThatNeverComesIsPointedOut(t *testing.T) {
	r := newRig(t)
	r.set("hwmon", 20)
	r.mustOnce("[[sensor]]\ndriver = 'hwmon'\nid = 'x'\nchange = { temprature = 1 }")
	r.expectLogged("no value", 1)
}
