package main

import (
	"bytes"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"
	"time"

	"example.com/dormouse/internal/clock"
	"example.com/dormouse/internal/gateway"
	"example.com/dormouse/internal/lab/testbed"
	"example.com/dormouse/internal/packet"
)

// finds checks the exit code, and that a line matches each pattern, in which a
// space stands for any number.
func (r result) finds(code int, patterns ...string) {
	r.t.Helper()
	for _, p := range patterns {
		if !regexp.MustCompile(`(?m)^ +` + strings.ReplaceAll(p, " ", " +")).MatchString(r.stdout) {
			r.t.Errorf("%s: no line matches %q in:\n%s", r.words, p, r.stdout)
		}
	}
	if r.code != code {
		r.t.Fatalf("%s: exit code %d, want %d:\n%s%s", r.words, r.code, code, r.stdout, r.stderr)
	}
}

func noError(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// snapshot returns the mode, time and content of everything under dir.
func snapshot(t *testing.T, dir string) map[string]string {
	files := map[string]string{}
	noError(t, filepath.Walk(dir, func(path string, info fs.FileInfo, err error) error {
		if err == nil {
			content, _ := os.ReadFile(path) // a folder has none
			files[path] = fmt.Sprint(info.Mode(), info.ModTime(), string(content))
		}
		return err
	}))
	return files
}

// leavesAlone runs the doctor, and fails if the device's files change.
func (d *device) leavesAlone(words string) result {
	d.t.Helper()
	before := snapshot(d.t, d.home)
	r := d.run(words)
	if !maps.Equal(before, snapshot(d.t, d.home)) {
		d.t.Errorf("%s changed the device's files", words)
	}
	return r
}

const patientDoctor = "doctor --timeout 20s "

func TestDoctorPassesAHealthyDeviceAndLeavesNoTrace(t *testing.T) {
	t.Parallel()
	d, _, observer := withGateway(t)
	d.leavesAlone(patientDoctor).finds(0, "ok name lookup", "ok UDP", "ok TLS fallback", `ok certificate .* \d+ days left`,
		"ok clock", "ok credentials", "ok 0-RTT", "ok writable it does not exist yet")
	d.run("pub -q 1 -t t/queued -m x --timeout 0").expect(75)
	d.leavesAlone(patientDoctor+"--will-topic t/will").finds(0, "ok writable", "ok private", "ok lock free", "ok damage none$", "ok backlog 1 queued")
	observer.ExpectNothing("t/marker")

	d.run("doctor --timeout 0").expect(2, "--timeout")
	d.run("doctor --cafile missing.pem").expect(2, "missing.pem")
}

func TestDoctorLeavesARunningClientConnected(t *testing.T) {
	t.Parallel()
	d, _, observer := withGateway(t)
	observer.Send(testbed.Message{Topic: "in", Payload: "ready", QoS: 1, Retain: true})
	sub := d.start("sub -i node -c -q 1 -t in -C 2 --will-topic t/will --report --timeout 20s")
	sub.Await("ready")
	d.run(patientDoctor+"-i node").finds(0, "ok credentials", fmt.Sprint("ok lock held by process ", sub.Cmd.Process.Pid))
	observer.Publish("in", "still there")
	sub.Await(`"connections":1,`)
	observer.ExpectNothing("t/marker")
}

func TestDoctorTellsTheNetworksFaultsApart(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		peer testbed.PeerConfig
		code int
		want []string
	}{
		"UDP blocked":    {testbed.PeerConfig{NoQUIC: true}, 1, []string{"FAILED UDP no answer.*falls back", "ok TLS fallback", "ok certificate", "not run 0-RTT"}},
		"no fallback":    {testbed.PeerConfig{NoTCP: true}, 0, []string{"ok UDP", "warning TLS fallback .*open TCP port"}},
		"not MQTT":       {testbed.PeerConfig{ALPN: []string{"h3"}}, 1, []string{"FAILED UDP .*will not carry MQTT"}},
		"no tickets":     {testbed.PeerConfig{NoTickets: true}, 0, []string{"warning 0-RTT no ticket"}},
		"no early data":  {testbed.PeerConfig{NoEarlyData: true}, 0, []string{"warning 0-RTT .*takes no early data"}},
		"open to replay": {testbed.PeerConfig{}, 0, []string{"warning 0-RTT .*--early-data always"}},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			peer := testbed.NewPeer(t, c.peer)
			newDevice(t, "--broker", peer.URL(), "--cafile", peer.PKI.CAFile).run("doctor --no-login").finds(c.code, c.want...)
		})
	}
	d := newDevice(t)
	d.env = []string{"GODEBUG=netdns=go"} // which refuses this name without asking a server
	d.run("doctor -h no..name").finds(1, "FAILED name lookup no host", "not run UDP", "not run TLS fallback", "not run credentials")
	d.run("doctor --timeout 1s --broker quic://"+testbed.FreeAddr(t)).
		finds(1, "FAILED UDP .*gateway runs", "FAILED TLS fallback nothing listens", "not run certificate", "not run credentials")
}

func TestDoctorExplainsTheServersCertificate(t *testing.T) {
	t.Parallel()
	pki, now, here := testbed.NewPKI(t), time.Now(), []string{"127.0.0.1", "localhost"}
	examine := func(cert testbed.Cert) result {
		peer := testbed.NewPeer(t, testbed.PeerConfig{Cert: &cert})
		return newDevice(t, "--broker", peer.URL(), "--cafile", pki.CAFile).run(patientDoctor + "--no-login")
	}
	examine(testbed.NewPKI(t).Server()).finds(1, "ok UDP", "FAILED certificate unknown CA.*--cafile", "not run 0-RTT")
	examine(pki.Server("other.example")).finds(1, "FAILED certificate wrong host name.*other.example")
	examine(pki.Issue(testbed.CertSpec{Hosts: here, NotAfter: now.Add(-time.Minute)})).finds(1, "FAILED certificate expired on")
	examine(pki.Issue(testbed.CertSpec{Hosts: here, NotAfter: now.Add(80 * time.Hour)})).finds(0, "warning certificate .*days left: 3")
	if future := examine(pki.Issue(testbed.CertSpec{Hosts: here, NotBefore: now.AddDate(0, 1, 0)})); clock.Synced() {
		future.finds(1, "FAILED certificate not valid until", "ok clock")
	} else {
		future.finds(0, "ok certificate", "warning clock .*is behind.*time service")
	}
}

func TestDoctorExplainsRefusedCredentials(t *testing.T) {
	t.Parallel()
	pki := testbed.NewPKI(t)
	g := testbed.Gateway(t, gateway.Config{Auth: gateway.AuthCert, ClientCAFile: pki.CAFile})
	d := newDevice(t, "--broker", g.URL(), "--cafile", g.CAFile())
	with := func(c testbed.Cert) result { return d.run(patientDoctor, "--cert", c.CertFile, "--key", c.KeyFile) }
	d.run(patientDoctor).finds(1, "ok certificate", "FAILED credentials .*give --cert", "not run 0-RTT")
	with(testbed.NewPKI(t).Client("node")).finds(1, "FAILED credentials .*certificate")
	with(pki.Issue(testbed.CertSpec{Name: "node", NotAfter: time.Now().Add(-time.Minute)})).finds(1, "FAILED credentials .*expired on")
	with(pki.Client("node")).finds(0, "ok credentials", "ok 0-RTT")

	g = testbed.Gateway(t, gateway.Config{Upstream: "mqtt://" + testbed.FreeAddr(t)})
	newDevice(t, "--broker", g.URL(), "--cafile", g.CAFile()).run(patientDoctor).finds(1, "FAILED credentials .*--upstream")
	newDevice(t, "--broker", g.URL(), "--cafile", pki.CAFile).run(patientDoctor).finds(1, "not run credentials .*trusted")
}

func TestDoctorNeverFallsBackOnTheDevicesID(t *testing.T) {
	t.Parallel()
	peer := testbed.NewPeer(t, testbed.PeerConfig{PlainTCP: true})
	doctor := newDevice(t, "--broker", "mqtt://"+peer.Addr()).start(patientDoctor + "-i node --will-topic will")
	for range 3 {
		s := peer.Accept().Stream()
		p, err := s.Read()
		if err != nil {
			continue // one connection only sees whether the port is open
		}
		s.Send(&packet.Connack{Reason: packet.ClientIDInvalid})
		c := p.(*packet.Connect)
		if c.ClientID == "node" || !strings.HasPrefix(c.ClientID, "node") || c.CleanStart || c.Will != nil {
			t.Errorf("the doctor sent %+v", c)
		}
	}
	doctor.Await("unproven")
	if code := doctor.Wait(); code != 0 {
		t.Errorf("exit code %d", code)
	}
}

func TestDoctorExaminesTheStateFolder(t *testing.T) {
	t.Parallel()
	d, _, _ := withGateway(t)
	const doctor = patientDoctor + "--no-login --state s "
	dir := filepath.Join(d.home, "s")
	d.pipe("first\nsecond\nthird\n", "pub --state s -q 1 -t t/x -l --timeout 0").expect(75)
	d.run(doctor+"--outbox-size 1000000G").finds(0, "warning space .*lower --outbox-size")
	d.run(patientDoctor+"--state s/lock").finds(1, "FAILED writable .*not a directory", "not run backlog")

	noError(t, os.Chmod(dir, 0o777))
	d.run(doctor).finds(0, "warning private .*chmod")
	noError(t, os.Chmod(dir, 0o700))

	segments, _ := filepath.Glob(filepath.Join(dir, "normal-*"))
	content, err := os.ReadFile(segments[0])
	noError(t, err)
	noError(t, os.WriteFile(segments[0], bytes.Replace(content, []byte("second"), []byte("rotten"), 1), 0o600))
	d.leavesAlone(doctor).finds(1, "FAILED damage 1 of the queued")
	d.run("flush --state s").expect(1, "damaged")
	d.run(doctor).finds(0, "warning damage 1 lost", "ok backlog empty")

	d.run("pub --state full -q 1 -t t/x --timeout 0 -m", strings.Repeat("x", 63<<10)).expect(75)
	d.run(patientDoctor+"--state full --outbox-size 64K").finds(0, "warning backlog .*nearly full")

	d.run("pub --state full -q 1 -t t/x --timeout 0 --outbox-size 64K --drop-oldest -m", strings.Repeat("x", 32<<10)).expect(75)
	d.run(patientDoctor+"--state full").finds(0, "warning backlog .*1 dropped")

	noError(t, os.WriteFile(filepath.Join(dir, "format-9"), nil, 0o600))
	d.run(doctor).finds(1, "FAILED damage .*upgrade", "not run backlog")
}

func TestDoctorFindsAFolderThatItsUserCannotWrite(t *testing.T) {
	d := newDevice(t, "--broker", "mqtt://"+testbed.FreeAddr(t))
	noError(t, os.Mkdir(filepath.Join(d.home, "s"), 0o555))
	for state, want := range map[string]string{"s": "chown -R", "s/new": "cannot be made"} {
		cmd := d.command("doctor --state " + state)
		if os.Geteuid() == 0 { // who can write anywhere
			program, err := os.ReadFile(cmd.Path)
			noError(t, err)
			cmd.Path, cmd.SysProcAttr = "./dormouse", &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: 65534, Gid: 65534}}
			noError(t, os.WriteFile(filepath.Join(d.home, cmd.Path), program, 0o755))
			noError(t, os.Chmod(filepath.Dir(d.home), 0o755))
		}
		out, err := cmd.Output()
		result{t, state, cmd.ProcessState.ExitCode(), string(out), fmt.Sprint(err)}.finds(1, "FAILED writable .*"+want)
	}
}
