package sdk_test

import (
	"os/exec"
	"path/filepath"
	"testing"

	"example.com/dormouse/internal/lab/testbed"
	"example.com/dormouse/sdk"
)

// Go has no AES instructions on 32-bit ARM, where ChaCha20 is quicker and takes
// constant time. The gateway is built for the host, which under qemu-arm would
// rather use AES. Early data is accepted only if it picks the ticket's cipher again.
func TestABoardWithoutAESGetsChaCha20OnEveryWake(t *testing.T) {
	t.Parallel()
	state, addr := t.TempDir(), testbed.FreeAddr(t)
	testbed.Start(t, exec.Command(testbed.Build(t, "./cmd/dormouse-gateway"), "--state", state, "--listen", addr)).Await("dormouse pub")

	for scheme, warm := range map[string]sdk.Handshake{"quic://": sdk.HandshakeEarly, "mqtts://": sdk.HandshakeResumed} {
		cfg := site{scheme: scheme, addr: addr, caFile: filepath.Join(state, "ca.pem"), version: sdk.MQTT311}.config(t)
		for _, handshake := range []sdk.Handshake{sdk.HandshakeFull, warm, warm} {
			d := open(t, cfg)
			d.deliver(message("shed/temperature", "4.5", 1))
			d.sleep()
			c := d.Status().Connection
			equal(t, scheme+" handshake", c.Handshake, handshake)
			equal(t, scheme+" cipher", c.Cipher, "TLS_CHACHA20_POLY1305_SHA256")
			d.close()
		}
	}
}
