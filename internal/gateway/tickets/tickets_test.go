package tickets

import (
	"bytes"
	"crypto/tls"
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"
)

const day = 24 * time.Hour

var sampleTime = time.Date(2026, 1, 2, 12, 0, 0, 0, time.UTC)

func sample(t *testing.T) string {
	t.Helper()
	data, err := os.ReadFile("testdata/keys-v1.json")
	if err != nil {
		t.Fatal(err)
	}
	return string(data)
}

func open(t *testing.T, content string, now *time.Time) (*Issuer, error) {
	t.Helper()
	path := filepath.Join(t.TempDir(), "keys.json")
	if err := os.WriteFile(path, []byte(content), 0o644); err != nil {
		t.Fatal(err)
	}
	return Open(path, func() time.Time { return *now }, slog.New(slog.DiscardHandler))
}

func filled(b byte) secret { return secret(bytes.Repeat([]byte{b}, 32)) }

func TestVersion1IsReadAndWrittenUnchanged(t *testing.T) {
	o, err := open(t, sample(t), &sampleTime)
	if err != nil {
		t.Fatal(err)
	}
	if o.ResetKey() != filled(1) || o.TokenKey() != filled(2) || o.keys.Tickets[0].Key != filled(3) {
		t.Error("the keys are not the sample's")
	}
	if err := o.keys.save(o.path); err != nil {
		t.Fatal(err)
	}
	if written, _ := os.ReadFile(o.path); string(written) != sample(t) {
		t.Errorf("wrote\n%s", written)
	}
	if info, err := os.Stat(o.path); err != nil || info.Mode().Perm() != 0o600 {
		t.Errorf("the file is not private: %v, %v", info, err)
	}
}

func TestKeysRotateDailyAndLastAsLongAsTheirTickets(t *testing.T) {
	now := sampleTime
	o, err := open(t, sample(t), &now)
	if err != nil {
		t.Fatal(err)
	}
	previous := filled(3)
	for days := 1; days <= 10; days++ {
		now = now.Add(day)
		o.currentSealer()
		stored, err := loadKeys(o.path)
		if err != nil {
			t.Fatal(err)
		}
		kept := false
		for _, k := range stored.Tickets {
			kept = kept || k.Key == filled(3)
		}
		if stored.Tickets[0].Key == previous || kept != (days <= 7) || stored.Reset != filled(1) {
			t.Errorf("day %d: %d keys, the sample's kept: %v", days, len(stored.Tickets), kept)
		}
		previous = stored.Tickets[0].Key
	}
}

func TestADamagedFileIsRefusedWithTheFix(t *testing.T) {
	good := sample(t)
	for _, content := range []string{
		"", good[:100], `{"version": 1}`,
		strings.Replace(good, `"version": 1`, `"version": 2`, 1),
		strings.Replace(good, "0303", "", 1),
		strings.Replace(good, `"key"`, `"kex"`, 1),
	} {
		if _, err := open(t, content, &sampleTime); err == nil || !strings.Contains(err.Error(), "removing the file") {
			t.Errorf("%q gave %v", content, err)
		}
	}
}

func newTable() *families { return &families{limit: 10, byID: map[uint64]family{}} }

func TestOnlyAHigherNumberIsFresh(t *testing.T) {
	table := newTable()
	s := table.extend(0, sampleTime)
	for _, step := range []struct {
		number uint64
		want   bool
	}{{2, true}, {2, false}, {1, false}, {0, false}, {9, true}, {3, false}} {
		if fresh, _ := table.use(s, step.number); fresh != step.want {
			t.Errorf("connection number %d: fresh is %v", step.number, fresh)
		}
	}
	if fresh, _ := table.use(table.extend(s.family, sampleTime), 9); fresh {
		t.Error("renewal forgot the number")
	}
}

func TestWithoutANumberOnlyTheNewestTicketIsFreshAndOnlyOnce(t *testing.T) {
	table := newTable()
	older := table.extend(0, sampleTime)
	newest := table.extend(older.family, sampleTime)
	for i, s := range []stamp{older, newest, newest, older} {
		if fresh, _ := table.use(s, 0); fresh != (i == 1) {
			t.Errorf("use %d: fresh is %v", i, fresh)
		}
	}
}

func TestAnotherGatewaysFamilyIsNeverAdopted(t *testing.T) {
	here, there := newTable(), newTable()
	foreign := there.extend(0, sampleTime)
	if fresh, known := here.use(foreign, 5); fresh || known || len(here.byID) > 0 {
		t.Error("early data alone made its family known")
	}
	renewed := here.extend(foreign.family, sampleTime)
	if fresh, _ := here.use(foreign, 6); fresh {
		t.Error("the same early data is good at both gateways, on the old ticket")
	}
	if fresh, _ := there.use(renewed, 6); fresh {
		t.Error("the same early data is good at both gateways, on the new ticket")
	}
}

func TestANumberThatWentBackStartsAFamilyEvenIfTheHandshakeOvertakesIt(t *testing.T) {
	issuer, err := open(t, sample(t), &sampleTime)
	if err != nil {
		t.Fatal(err)
	}
	shown := issuer.families.extend(0, sampleTime)
	for _, step := range []struct {
		number    uint64 // 0 if it is yet to come
		newFamily bool
	}{{9, false}, {9, false}, {8, true}, {0, true}} {
		c := &Conn{issuer: issuer, shown: shown}
		if c.ExpectNumber(); step.number > 0 {
			c.CheckReplay(step.number)
		}
		state := new(tls.SessionState)
		if _, err := c.Seal(tls.ConnectionState{DidResume: true}, state); err != nil {
			t.Fatal(err)
		}
		if got := findStamp(state.Extra).family != shown.family; got != step.newFamily {
			t.Errorf("number %d: a new family is %v", step.number, got)
		}
	}
}

func TestADeviceThatKeepsStartingFamiliesHoldsTwoAtMost(t *testing.T) {
	issuer, err := open(t, sample(t), &sampleTime)
	if err != nil {
		t.Fatal(err)
	}
	held := issuer.families.extend(0, sampleTime)
	for n := range uint64(20) {
		c, state := &Conn{issuer: issuer, shown: held}, new(tls.SessionState)
		c.ExpectNumber()
		if _, err := c.Seal(tls.ConnectionState{DidResume: true}, state); err != nil {
			t.Fatal(err)
		}
		if fresh, _ := c.CheckReplay(n + 1); !fresh || len(issuer.families.byID) > 2 {
			t.Fatalf("wake %d: fresh is %v, with %d families", n, fresh, len(issuer.families.byID))
		}
		if n%3 == 0 { // otherwise it leaves before the ticket comes
			held = findStamp(state.Extra)
		}
	}
}

func TestTheTableIsBoundedAndExpires(t *testing.T) {
	table := newTable()
	for range 100 {
		table.extend(0, sampleTime)
	}
	young := table.extend(0, sampleTime.Add(2*day))
	if len(table.byID) != 10 {
		t.Errorf("%d families, want 10", len(table.byID))
	}
	table.expire(sampleTime.Add(8 * day))
	if _, known := table.use(young, 1); !known || len(table.byID) != 1 {
		t.Errorf("%d families left, the young one among them: %v", len(table.byID), known)
	}
}
