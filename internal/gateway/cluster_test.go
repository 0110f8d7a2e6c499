//go:build unix

package gateway_test

import (
	"log/slog"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"example.com/dormouse/internal/gateway"
	"example.com/dormouse/internal/gateway/authority"
	"example.com/dormouse/internal/gateway/devices"
	"example.com/dormouse/internal/lab/testbed"
	"example.com/dormouse/internal/packet"
)

// A member is one gateway of a cluster.
type member struct {
	rig
	cfg  gateway.Config
	held heldSignal
	log  journal
}

// newMember shares the CA in the folder ca, as the manual says.
func newMember(t *testing.T, store *testbed.NATS, ca string) *member {
	m := &member{held: make(heldSignal, 1)}
	logger := slog.New(slog.NewMultiHandler(m.held, m.log.logger(slog.LevelWarn).Handler()))
	m.cfg = gateway.Config{StateDir: t.TempDir(), Auth: gateway.AuthCert, Cluster: store.Config, Logger: logger}
	check(t, os.WriteFile(filepath.Join(m.cfg.StateDir, "ca-key.pem"), must(os.ReadFile(filepath.Join(ca, "ca-key.pem"))), 0o600))
	m.rig = newRig(t, m.cfg)
	return m
}

func (m *member) restart(t *testing.T) {
	check(t, m.Close())
	m.rig = newRig(t, m.cfg)
}

func TestACluster(t *testing.T) {
	store, ca := testbed.StartNATS(t), t.TempDir()
	must(authority.Open(ca, time.Now))
	a, b := newMember(t, store, ca), newMember(t, store, ca)
	await := func(metric string) {
		awaitMetric(t, a.Gateway, metric)
		awaitMetric(t, b.Gateway, metric)
	}
	signal := func(s syscall.Signal) {
		for _, server := range store.Servers {
			check(t, server.Cmd.Process.Signal(s))
		}
	}
	// An outage may be over before a metric is read, but it stays in the log.
	outage := func(cause func()) {
		t.Helper()
		seenByA, seenByB := len(a.log.String()), len(b.log.String())
		cause()
		a.log.await(t, seenByA, "cannot share replay records")
		b.log.await(t, seenByB, "cannot share replay records")
	}
	wantHeld := func(flight [][]byte) {
		t.Helper()
		for _, m := range []*member{a, b} {
			m.held.replay(t, flight, m.Addr())
			m.wantNoDial(t)
		}
	}
	await("cluster_up 1")
	d := enrolled(t, a.Gateway, "barn")

	t.Log("a wake needs no handshake at either gateway, or after a restart, and its replay does nothing")
	a.wake(d, 1)
	flight := b.wakeWithoutHandshake(d, 2)
	a.restart(t)
	await("cluster_up 1")
	wantHeld(flight)
	a.wakeWithoutHandshake(d, 3)

	t.Log("the fallback at one gateway retires a delayed flight at both")
	flight = d.withheld(4)
	a.fallBack(d)
	wantHeld(flight)
	b.wake(d, 5)

	t.Log("a store that goes back is not believed")
	js, ctx := store.Client(), t.Context()
	kv := must(js.KeyValue(ctx, "dormouse-records"))
	backup := map[string][]byte{}
	for _, key := range must(kv.Keys(ctx)) {
		backup[key] = must(kv.Get(ctx, key)).Value()
	}
	flight = a.wakeWithoutHandshake(d, 6)
	config := must(js.Stream(ctx, "KV_dormouse-records")).CachedInfo().Config
	outage(func() {
		for _, bucket := range []string{"keys", "revocations", "records"} {
			check(t, js.DeleteStream(ctx, "KV_dormouse-"+bucket))
		}
		must(js.CreateStream(ctx, config))
		for key, value := range backup {
			must(kv.Put(ctx, key, value))
		}
	})
	await("cluster_up 1")
	wantHeld(flight)
	a.wake(d, 7)

	t.Log("revocations spread from a state folder, and from the command")
	for _, name := range []string{"shed", "loft"} {
		revoked := enrolled(t, a.Gateway, name)
		c, _ := b.join(revoked, connect(packet.V5, "d"), packet.Properties{})
		if name == "shed" {
			check(t, devices.Revoke(a.cfg.StateDir, name, time.Now()))
		} else {
			elsewhere := t.TempDir()
			check(t, devices.Enroll(elsewhere, revoked.tls.Certificates[0].Leaf, time.Now()))
			args := append([]string{"revoke", name, "--state", elsewhere}, store.Flags()...)
			testbed.Start(t, exec.Command(testbed.Build(t, "./cmd/dormouse-gateway"), args...)).Await("Revoked")
		}
		c.wantClosed(packet.NotAuthorized)
	}

	t.Log("a wake succeeds while the store hangs, and its replay does nothing afterwards")
	outage(func() {
		signal(syscall.SIGSTOP)
		flight = d.withheld(8)
		if _, held := a.wakeForNotes(d, 8)[packet.NoteHeld]; !held {
			t.Error("the wake was not held")
		}
	})
	await("cluster_up 0")
	b.restart(t)
	if records := must(devices.List(b.cfg.StateDir)); len(records) != 2 {
		t.Errorf("a gateway that started without the store knows of %+v", records)
	}
	signal(syscall.SIGCONT)
	await("cluster_up 1")
	wantHeld(flight)
	b.wakeWithoutHandshake(d, 9)

	t.Log("a refusal is logged with its cause, and without the password")
	var log journal
	wrong := store.Config
	wrong.PasswordFile = filepath.Join(t.TempDir(), "password")
	check(t, os.WriteFile(wrong.PasswordFile, []byte("hunter2"), 0o600))
	newRig(t, gateway.Config{Cluster: wrong, Logger: log.logger(slog.LevelDebug)})
	log.await(t, 0, "Authorization Violation")
	if strings.Contains(log.String(), "hunter2") {
		t.Errorf("the log is\n%s", &log)
	}
}
