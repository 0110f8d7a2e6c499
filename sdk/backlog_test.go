package sdk_test

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
	"time"

	"example.com/dormouse/internal/lab/testbed"
	"example.com/dormouse/internal/packet"
	"example.com/dormouse/sdk"
)

func backlogOf(n int) []sdk.Message {
	msgs := make([]sdk.Message, n)
	for i := range msgs {
		msgs[i] = message("t/n", strconv.Itoa(i), 1)
	}
	return msgs
}

// takeBacklog has the peer accept a connection, and acknowledge these messages of backlogOf.
func takeBacklog(t *testing.T, peer *testbed.Peer, from, to int) *testbed.Conn {
	t.Helper()
	conn := peer.Accept()
	s, _ := conn.Greet(packet.Connack{Properties: packet.Properties{ReceiveMaximum: 1000}})
	for n := from; n < to; {
		switch p := s.Next().(type) {
		case *packet.Pingreq:
			s.Send(&packet.Pingresp{})
		case *packet.Publish:
			equal(t, "payload", string(p.Payload), strconv.Itoa(n))
			s.Ack(p)
			n++
		default:
			t.Fatalf("got %+v", p)
		}
	}
	return conn
}

func TestTwelveArriveThoughTheLinkDiesAfterTwo(t *testing.T) {
	t.Parallel()
	peer, cfg := scripted(t, testbed.PeerConfig{})
	d := open(t, cfg)
	d.publish(backlogOf(12)...)
	flushed := d.start(d.Flush)
	conn := takeBacklog(t, peer, 0, 2)
	for d.Status().Queued > 10 {
		must(t, d.ctx.Err())
	}
	conn.Close(0)
	conn = takeBacklog(t, peer, 2, 12)
	must(t, flushed())
	equal(t, "queued", d.Status().Queued, 0)
	conn.Close(0)
}

func TestSeventyThousandArriveInOrderAfterARestart(t *testing.T) {
	peer, cfg := scripted(t, testbed.PeerConfig{})
	d := open(t, cfg)
	d.publish(backlogOf(70_000)...)
	d.close()

	d = open(t, cfg)
	d.ctx = t.Context() // each message has its own patience
	flushed := d.start(d.Flush)
	conn := takeBacklog(t, peer, 0, 70_000)
	must(t, flushed())
	conn.Close(0)
	d.close()
	segments, _ := filepath.Glob(filepath.Join(cfg.StateDir, "normal-*"))
	equal(t, "segments left", len(segments), 1)
}

func TestAFullOutboxRefusesOrDropsItsOldest(t *testing.T) {
	t.Parallel()
	for _, dropOldest := range []bool{false, true} {
		site, o := observedGateway(t)
		cfg := site.config(t)
		cfg.OutboxBytes, cfg.DropOldest = 1024, dropOldest
		d, refused := open(t, cfg), 0
		for _, m := range backlogOf(40) {
			if err := d.Publish(d.ctx, m); err != nil {
				failsWith(t, err, sdk.ErrFull, cfg.StateDir)
				refused++
			}
		}
		dropped := int(d.Status().Dropped)
		equal(t, "some dropped", dropped > 0, dropOldest)
		equal(t, "some refused", refused > 0, !dropOldest)
		must(t, d.Flush(d.ctx))
		for n := dropped; n < 40-refused; n++ {
			o.Expect("t/n", strconv.Itoa(n))
		}
		o.ExpectNothing("t/end")
	}
}

func TestExpiryIsCountedAcrossRestarts(t *testing.T) {
	t.Parallel()
	site, o := observedGateway(t)
	cfg := site.config(t)
	d := open(t, cfg)
	d.publish(sdk.Message{Topic: "t/stale", QoS: 1, Expiry: time.Nanosecond}, sdk.Message{Topic: "t/fresh", QoS: 1, Expiry: time.Hour})
	d.close()
	d = open(t, cfg)
	must(t, d.Flush(d.ctx))
	o.Expect("t/fresh", "")
	d.close()
	equal(t, "expired", open(t, cfg).Status().Expired, 1)
}

func TestAFolderThatCannotBeWrittenIsNamed(t *testing.T) {
	t.Parallel()
	cfg := unreachable(t)
	d := open(t, cfg)
	d.publish(message("t", "kept", 1))
	d.close()

	// Modes do not bind root, but nobody can write to a folder as to a file.
	d = open(t, cfg)
	segments, _ := filepath.Glob(filepath.Join(cfg.StateDir, "normal-*"))
	moved := filepath.Join(t.TempDir(), "segment")
	must(t, errors.Join(os.Rename(segments[0], moved), os.Mkdir(segments[0], 0o700)))
	failsWith(t, d.Publish(d.ctx, message("t", "refused", 1)), sdk.ErrRefused, cfg.StateDir)
	must(t, errors.Join(os.Remove(segments[0]), os.Rename(moved, segments[0])))
	d.publish(message("t", "kept too", 1))
	d.close()
	equal(t, "queued", open(t, cfg).Status().Queued, 2)

	if os.Geteuid() != 0 {
		cfg.StateDir = t.TempDir()
		must(t, os.Chmod(cfg.StateDir, 0o500))
		_, err := sdk.Open(d.ctx, cfg)
		failsWith(t, err, fs.ErrPermission, cfg.StateDir)
	}
}

// listing describes every file under dir, down to when it was last written.
func listing(t *testing.T, dir string) string {
	var b strings.Builder
	must(t, filepath.WalkDir(dir, func(path string, _ fs.DirEntry, _ error) error {
		info, err := os.Stat(path)
		if err == nil {
			fmt.Fprintln(&b, path, info.Size(), info.ModTime())
		}
		return err
	}))
	return b.String()
}

func TestNothingIsWrittenOutsideTheFolderOrWhileIdle(t *testing.T) {
	site, _ := observedGateway(t)
	cfg, outside := site.config(t), t.TempDir()
	for _, name := range []string{"HOME", "TMPDIR", "XDG_STATE_HOME", "XDG_CACHE_HOME", "XDG_CONFIG_HOME"} {
		t.Setenv(name, outside)
	}
	t.Chdir(outside)
	untouched := listing(t, outside)
	d := open(t, cfg)
	d.subscribe("cmd", 1)
	d.deliver(message("t/n", "1", 2))
	d.sleep()

	asleep := listing(t, cfg.StateDir)
	d.sleep()
	equal(t, "queued", d.Status().Queued, 0)
	d.close()
	equal(t, "the folder", listing(t, cfg.StateDir), asleep)
	equal(t, "outside", listing(t, outside), untouched)
}
