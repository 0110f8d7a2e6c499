package main

import (
	"bytes"
	"context"
	"crypto/tls"
	"io"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/quic-go/quic-go"

	"example.com/dormouse/internal/packet"
	"example.com/dormouse/internal/textfile"
)

type writerFunc func([]byte)

func (f writerFunc) Write(p []byte) (int, error) { f(p); return len(p), nil }

func TestThePrintedCommandReachesTheGateway(t *testing.T) {
	ctx, stop := context.WithCancel(t.Context())
	defer stop()
	reached := false
	stdout := writerFunc(func(banner []byte) {
		defer stop()
		m := regexp.MustCompile(`dormouse pub --broker quic://(\S+) --cafile '(.+)' `).FindSubmatch(banner)
		if m == nil {
			t.Fatalf("no command in %q", banner)
		}
		roots, err := textfile.CertPool(string(m[2]))
		if err != nil {
			t.Fatal(err)
		}
		conn, err := quic.DialAddr(ctx, string(m[1]), &tls.Config{RootCAs: roots, NextProtos: []string{packet.ALPN}}, nil)
		if err != nil {
			t.Fatal(err)
		}
		reached = conn.CloseWithError(0, "") == nil
	})
	args := []string{"--state", filepath.Join(t.TempDir(), "my state"), "--listen", "127.0.0.1:0", "--mqtt-listen", "127.0.0.1:0", "--metrics-listen", "127.0.0.1:0"}
	if code := run(ctx, args, stdout, io.Discard); code != 0 || !reached {
		t.Errorf("exit code %d, reached: %v", code, reached)
	}
}

func TestExitCodes(t *testing.T) {
	for _, tc := range []struct {
		args string
		code int
		says string
	}{
		{"--help", 0, "--upstream URL"},
		{"--nonsense", exitUsage, "unknown flag"},
		{"--log-format xml", exitUsage, "text or json"},
		{"serve", exitUsage, "unexpected argument"},
		{"--auth upstream", exitUsage, "checks no passwords"},
		{"--common-topic homeassistant", exitUsage, "needs --own-topics"},
		{"--auth cert --own-topics --common-topic reply", exitUsage, "first level"},
		{"--auth cert --own-topics --common-topic a/#", exitUsage, "first level"},
		{"--cert missing.pem --key missing.pem", exitFailure, "missing.pem"},
	} {
		var out bytes.Buffer
		args := append(strings.Fields(tc.args), "--state", t.TempDir(), "--listen", "127.0.0.1:0", "--mqtt-listen", "127.0.0.1:0", "--metrics-listen", "off")
		if code := run(t.Context(), args, &out, &out); code != tc.code || !strings.Contains(out.String(), tc.says) {
			t.Errorf("%s: exit code %d, output %q", tc.args, code, &out)
		}
	}
}
