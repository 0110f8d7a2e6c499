package tickets

import (
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"example.com/dormouse/internal/packet"
)

func sharing(t *testing.T, path string, now *time.Time) *Issuer {
	t.Helper()
	o, err := Open(filepath.Join(t.TempDir(), "keys.json"), func() time.Time { return *now }, slog.New(slog.DiscardHandler))
	if err == nil {
		err = o.Share(path)
	}
	if err != nil {
		t.Fatal(err)
	}
	o.currentSealer()
	return o
}

func TestSharedVersion1GivesTheSameKeysForGood(t *testing.T) {
	const want = "b0e73add2fe7f8a6d9c62691bcb36698f121e48c22038bad2b5e40b03517451b" // from another HKDF
	o := sharing(t, "testdata/shared-v1.json", &sampleTime)
	if got, _ := o.keys.Tickets[0].Key.MarshalText(); string(got) != want {
		t.Errorf("the day's key is %s", got)
	}
}

func TestSharedKeysRotateInStepButResetKeysDiffer(t *testing.T) {
	path := filepath.Join(t.TempDir(), "shared.json")
	now := sampleTime.Add(-3 * day)
	a, b := sharing(t, path, &sampleTime), sharing(t, path, &now)
	if a.ResetKey() == b.ResetKey() || a.TokenKey() != b.TokenKey() {
		t.Error("want one token key and two reset keys")
	}
	for days := -2; days <= 9; days++ {
		now = now.Add(day)
		b.currentSealer()
		i := slices.IndexFunc(b.keys.Tickets, func(k ticketKey) bool { return k.Key == a.keys.Tickets[0].Key })
		if opens, seals := i >= 0, i == 0; opens != (days >= -1 && days <= 7) || seals != (days == 0) {
			t.Errorf("day %d: the other's key is at %d", days, i)
		}
	}
	if info, err := os.Stat(path); err != nil || info.Mode().Perm() != 0o600 {
		t.Errorf("the file is not private: %v, %v", info, err)
	}
}

func TestADamagedSharedFileIsRefusedWithTheFix(t *testing.T) {
	for _, content := range []string{"", `{"version": 2}`, sample(t)} {
		o, err := open(t, sample(t), &sampleTime)
		if err == nil {
			err = os.WriteFile(o.path, []byte(content), 0o600)
		}
		if err != nil {
			t.Fatal(err)
		}
		if err := o.Share(o.path); err == nil || !strings.Contains(err.Error(), "copy the file") {
			t.Errorf("%q gave %v", content, err)
		}
	}
}

func TestWithSharedKeysNoEarlyDataIsFreshAndOnlyOldTicketsAreRenewed(t *testing.T) {
	now := sampleTime
	issuer := sharing(t, "testdata/shared-v1.json", &now)
	for _, old := range []bool{false, true} {
		c := issuer.NewConn()
		c.shown = stamp{id: 1, issued: uint32(sampleTime.Unix())}
		fresh, _ := c.Claim(Client{}, 2, packet.Optional[uint32]{})
		if renew := c.Note(Client{}, 2, true); fresh || renew != old {
			t.Errorf("old: %v, fresh: %v, renew: %v", old, fresh, renew)
		}
		now = now.Add(2 * day)
	}
}
