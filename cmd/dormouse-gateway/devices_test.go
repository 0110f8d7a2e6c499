package main

import (
	"bytes"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"

	"example.com/dormouse/internal/gateway"
	"example.com/dormouse/internal/lab/testbed"
)

func TestEnrollRevokeAndList(t *testing.T) {
	pki := testbed.NewPKI(t)
	foreign := pki.Client("far\x1baway").CertFile
	t.Chdir(t.TempDir())
	server := filepath.Join(testbed.Gateway(t, gateway.Config{Upstream: "mqtt://" + testbed.FreeAddr(t)}).Config.StateDir, "server-key.pem")
	for _, step := range []struct {
		args string
		code int
		says string
	}{
		{"devices", exitFailure, "--state"},
		{"revoke --cert " + foreign, exitFailure, "no gateway's state folder"},
		{"revoke barn --cluster nats://me:secret@127.0.0.1", exitUsage, "takes no password"},
		{"enroll", exitUsage, "1 to 32"},
		{"enroll ../barn", exitUsage, "1 to 32"},
		{"enroll a:b", exitUsage, "1 to 32"},
		{"enroll barn shed", exitUsage, "unexpected argument"},
		{"enroll barn", 0, "--cert barn/cert.pem --key barn/key.pem"},
		{"enroll shed --out barn", exitFailure, "exists already"},
		{"enroll barn --out again", exitFailure, "revoke it first"},
		{"revoke", exitUsage, "name or --cert"},
		{"revoke bran", exitFailure, "check the name"},
		{"revoke barn", 0, "Revoked barn"},
		{"revoke barn", 0, "Revoked barn"},
		{"enroll barn --out again", 0, "again/ca.pem"},
		{"revoke --cert again/key.pem", exitFailure, "no PEM certificate"},
		{"revoke --cert gw/ca.pem", exitFailure, "is a CA"},
		{"revoke --cert " + pki.CAFile, exitFailure, "is a CA"},
		{"revoke --cert " + server, exitFailure, "not for clients"},
		{"revoke --cert " + foreign, exitFailure, "common name"},
		{"revoke --cert " + pki.Client("far away").CertFile, 0, "Revoked"},
		{"devices", 0, `REVOKED\nbarn .*Z .*Z\nbarn .*Z +-\n"far away" .* - .*Z\n$`},
	} {
		var out bytes.Buffer
		code := run(t.Context(), append(strings.Fields(step.args), "--state", "gw"), &out, &out)
		if code != step.code || !regexp.MustCompile(step.says).Match(out.Bytes()) {
			t.Errorf("%s: exit code %d, output %q", step.args, code, &out)
		}
	}
	for _, path := range []string{"barn", "barn/key.pem"} {
		if info, err := os.Stat(path); err != nil || info.Mode().Perm()&0o077 != 0 {
			t.Errorf("%s is not private: %v, %v", path, info, err)
		}
	}
}

func TestTheEnrolledCommandWorksUntilRevoked(t *testing.T) {
	dir, server := t.TempDir(), testbed.Build(t, "./cmd/dormouse-gateway")
	state, addr := filepath.Join(dir, "gw"), testbed.FreeAddr(t)
	gw := testbed.Start(t, exec.Command(server, "--state", state, "--auth", "cert", "--listen", addr,
		"--mqtt-listen", "127.0.0.1:0", "--metrics-listen", "off", "--log-format", "json", "-d"))
	gw.Await("dormouse pub")
	enroll := testbed.Start(t, exec.Command(server, "enroll", "barn", "--state", state, "--out", filepath.Join(dir, "barn"), "--broker", "quic://"+addr))
	args := append(strings.Fields(enroll.Await("dormouse pub").Text)[1:], "--state", filepath.Join(dir, "device"))
	device := testbed.Build(t, "./cmd/dormouse")
	if code := testbed.Start(t, exec.Command(device, args...)).Wait(); code != 0 {
		t.Fatalf("the printed command exits with %d", code)
	}
	gw.Await(`"name":"barn"`)

	sub := testbed.Start(t, exec.Command(device, append([]string{"sub", "-t", "a", "--state", filepath.Join(dir, "sub"), "-i", "listener"}, args[1:9]...)...))
	gw.Await(`"client":"listener"`)
	testbed.Start(t, exec.Command(server, "revoke", "barn", "--state", state)).Await("Revoked")
	if err := gw.Cmd.Process.Signal(syscall.SIGHUP); err != nil {
		t.Fatal(err)
	}
	gw.Await("is revoked")
	sub.Kill()
	pub := testbed.Start(t, exec.Command(device, append(args, "--timeout", "2s")...))
	if pub.Wait() == 0 {
		t.Error("a revoked device published")
	}
	if code := gw.Stop(); code != 0 {
		t.Errorf("the gateway exits with %d", code)
	}
}
