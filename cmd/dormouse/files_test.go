package main

import (
	"bytes"
	"os"
	"os/exec"
	"path/filepath"
	"testing"

	"example.com/dormouse/internal/lab/readings"
	"example.com/dormouse/internal/lab/testbed"
)

// sendsAFile has one device's commands pass a file to each other.
func sendsAFile(t *testing.T, d *device) {
	t.Helper()
	from, to, data := filepath.Join(t.TempDir(), "a photo; $HOME.jpg"), t.TempDir(), readings.Random(1, 300_000)
	if err := os.WriteFile(from, data, 0o600); err != nil {
		t.Fatal(err)
	}
	wc, err := exec.LookPath("wc")
	if err != nil {
		t.Fatal(err)
	}
	d.run("receive -t barn/files --timeout 1s", to).expect(0) // so that the broker holds the offer
	receiver := testbed.Start(t, d.command("receive -t barn/files -C 1", "--exec", wc+" -c", to))
	d.run("send -t barn/files", from).expect(0)
	path := filepath.Join(to, filepath.Base(from))
	receiver.Await("300000 " + path)
	if got, err := os.ReadFile(path); receiver.Wait() != 0 || !bytes.Equal(got, data) {
		t.Fatalf("%d bytes: %v", len(got), err)
	}
}

func TestAFileCrossesTheEmbeddedBroker(t *testing.T) {
	d, _, _ := withGateway(t)
	sendsAFile(t, d)
}

func TestSendSaysWhyAFileHasNotArrived(t *testing.T) {
	d, _, _ := withGateway(t)
	file := filepath.Join(t.TempDir(), "image")
	if err := os.WriteFile(file, make([]byte, 2000), 0o600); err != nil {
		t.Fatal(err)
	}
	d.run("send -t barn/files --timeout 2s", file).expect(75, "no receiver has answered", "run it again")
	d.run("send -t barn/+", file).expect(2, "own topic")
	d.run("send -t barn/files", t.TempDir()).expect(1, "no regular file")
	testbed.Start(t, d.command("receive -t barn/files --max-size 1K", t.TempDir()))
	d.run("send -t barn/files", file).expect(1, "over the limit of 1024")
}
