package transfer_test

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"example.com/dormouse/internal/lab/readings"
	"example.com/dormouse/sdk"
	"example.com/dormouse/sdk/sdktest"
	"example.com/dormouse/sdk/transfer"
)

const topic = "barn/files"

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func newFile(t *testing.T, size int) string {
	path := filepath.Join(t.TempDir(), "photo.jpg")
	must(t, os.WriteFile(path, readings.Random(uint64(size), size), 0o600))
	return path
}

// holds fails unless a folder has a copy of each file, and nothing else at any depth.
func holds(t *testing.T, dir string, originals ...string) {
	t.Helper()
	var found []string
	must(t, filepath.WalkDir(dir, func(path string, d fs.DirEntry, err error) error {
		if err == nil && !d.IsDir() {
			found = append(found, path)
		}
		return err
	}))
	if len(found) != len(originals) {
		t.Fatalf("the folder has %q", found)
	}
	for i, path := range originals {
		want, _ := os.ReadFile(path)
		if got, err := os.ReadFile(found[i]); err != nil || !bytes.Equal(got, want) || filepath.Base(found[i]) != filepath.Base(path) {
			t.Fatalf("%s has %d bytes, and is not %s: %v", found[i], len(got), path, err)
		}
	}
}

func receiver(t *testing.T, c *sdk.Client, o transfer.ReceiveOptions) (*transfer.Receiver, string) {
	o.Topic, o.Dir = cmp.Or(o.Topic, topic), cmp.Or(o.Dir, t.TempDir())
	r, err := transfer.NewReceiver(t.Context(), c, o)
	must(t, err)
	return r, o.Dir
}

func sender(t *testing.T, c *sdk.Client, o transfer.SendOptions) *transfer.Sender {
	o.Topic = topic
	s, err := transfer.NewSender(t.Context(), c, o)
	must(t, err)
	return s
}

func failsWith(t *testing.T, err, target error, text string) {
	t.Helper()
	if !errors.Is(err, target) || !strings.Contains(err.Error(), text) {
		t.Fatalf("got %v, want %q with %q", err, target, text)
	}
}

// inWorld has a sender and a receiver that are always connected.
func inWorld(t *testing.T, test func(t *testing.T, w *sdktest.World, from, to *sdk.Client)) {
	t.Parallel()
	sdktest.Test(t, func(t *testing.T, w *sdktest.World) { test(t, w, w.BackEnd(), w.BackEnd()) })
}

func TestAFileOfAnySizeArrivesAndLeavesNothingBehind(t *testing.T) {
	inWorld(t, func(t *testing.T, _ *sdktest.World, from, to *sdk.Client) {
		var handed []string
		_, dir := receiver(t, to, transfer.ReceiveOptions{Topic: "+/files", Replace: true, OnFile: func(_ context.Context, path string) { handed = append(handed, path) }})
		s := sender(t, from, transfer.SendOptions{})
		for i, size := range []int{0, 1, 1024, 1025, 1 << 20} {
			path := newFile(t, size)
			must(t, s.Send(t.Context(), path))
			time.Sleep(time.Second)
			if holds(t, dir, path); len(handed) != i+1 || handed[i] != filepath.Join(dir, "barn", "photo.jpg") {
				t.Fatalf("handed %q", handed)
			}
		}
	})
}

func TestAReceiverRefusesBeforeAnyChunkIsSent(t *testing.T) {
	for want, o := range map[string]transfer.ReceiveOptions{
		"limit of 999 for a file": {MaxSize: 999}, "limit of 1 files": {MaxFiles: 1}, "limit of 1001 bytes": {MaxBytes: 1001}, "already": {},
	} {
		t.Run(want, func(t *testing.T) {
			inWorld(t, func(t *testing.T, w *sdktest.World, from, to *sdk.Client) {
				o.Dir = t.TempDir()
				old := filepath.Join(o.Dir, map[bool]string{true: "photo.jpg", false: "other"}[want == "already"])
				must(t, os.WriteFile(old, []byte("old"), 0o600))
				receiver(t, to, o)
				failsWith(t, sender(t, from, transfer.SendOptions{}).Send(t.Context(), newFile(t, 1000)), transfer.ErrRefused, want)
				if holds(t, o.Dir, old); len(w.Published(topic+"/+")) != 2 {
					t.Errorf("more than the offer and its end were sent")
				}
			})
		})
	}
}

// These are the messages of docs/files.md, as a program in another language would write them.
func TestWhatAnotherProgramSends(t *testing.T) {
	const id, hello = "/0123456789abcdef", "2cf24dba5fb0a30e26e83b2ac5b9e29e1b161e5c1fa7425e73043362938b9824"
	offer := func(name string, size int64) string {
		return fmt.Sprintf(`{"name":%q,"size":%d,"checksum":%q,"ask":7}`, name, size, hello)
	}
	const at0, at3 = "\x00\x00\x00\x00\x00\x00\x00\x00", "\x00\x00\x00\x00\x00\x00\x00\x03"
	for _, c := range []struct {
		base, want string
		sent       []string
	}{
		{topic, `{"offset":5,"done":true}`, []string{offer("a", 5), at0 + "hel", at0 + "hell", at3 + "lo"}},
		{topic, `{"offset":0,"gap":true}`, []string{offer("a", 5), at3 + "lo"}},
		{topic, `{"offset":0,"gap":true}`, []string{at0 + "hello"}},
		{topic, "checksum is wrong", []string{offer("a", 5), at0 + "jello"}},
		{topic, "longer than was offered", []string{offer("a", 5), at0 + "hello!"}},
		{topic, "cannot name a file", []string{offer("../x", 5)}},
		{topic, "cannot name a file", []string{offer("/etc/x", 5)}},
		{topic, "cannot name a file", []string{offer(".partial", 5)}},
		{"../files", "cannot name a file", []string{offer("x", 5)}},
		{topic, "needs a size", []string{offer("a", -1)}},
		{topic, "disk is too full", []string{offer("a", 1<<54)}},
	} {
		t.Run(c.want, func(t *testing.T) {
			inWorld(t, func(t *testing.T, w *sdktest.World, _, to *sdk.Client) {
				top := t.TempDir()
				receiver(t, to, transfer.ReceiveOptions{Topic: "+/files", Dir: filepath.Join(top, "in"), MaxSize: 1 << 60})
				for _, payload := range c.sent {
					w.Send(sdk.Message{Topic: c.base + id, Payload: []byte(payload), QoS: 1})
				}
				answers := w.Published(c.base + id + "/status")
				if last := string(answers[len(answers)-1].Payload); len(answers) != len(c.sent) || !strings.Contains(last, c.want) {
					t.Fatalf("%d answers, and the last is %s", len(answers), last)
				} else if strings.Contains(last, "error") {
					holds(t, top)
				}
			})
		})
	}
}

// stopHalfway sends half of a file.
func stopHalfway(t *testing.T, from *sdk.Client, path string, o transfer.SendOptions) *transfer.Sender {
	ctx, stop := context.WithCancel(t.Context())
	defer stop()
	o.OnProgress = func(p transfer.Progress) {
		if p.Done > p.Size/2 {
			stop()
		}
	}
	s := sender(t, from, o)
	failsWith(t, s.Send(ctx, path), context.Canceled, "bytes have arrived")
	return s
}

func TestAnUnfinishedTransferIsCleanedUp(t *testing.T) {
	for name, end := range map[string]func(*testing.T, *transfer.Sender, *transfer.Receiver, string, string){
		"cancelled": func(t *testing.T, s *transfer.Sender, _ *transfer.Receiver, path, _ string) {
			must(t, s.Cancel(t.Context(), path))
		},
		"changed": func(t *testing.T, s *transfer.Sender, _ *transfer.Receiver, path, _ string) {
			must(t, os.Truncate(path, 5))
			failsWith(t, s.Send(t.Context(), path), transfer.ErrChanged, "")
		},
		"abandoned": func(t *testing.T, _ *transfer.Sender, r *transfer.Receiver, _, dir string) {
			if !r.Tidy() {
				t.Error("it is gone too soon")
			}
			parts, _ := filepath.Glob(filepath.Join(dir, ".partial", "*"))
			for _, part := range parts {
				must(t, os.Chtimes(part, time.Time{}, time.Now().Add(-8*24*time.Hour)))
			}
			r.Tidy()
		},
	} {
		t.Run(name, func(t *testing.T) {
			inWorld(t, func(t *testing.T, _ *sdktest.World, from, to *sdk.Client) {
				r, dir := receiver(t, to, transfer.ReceiveOptions{})
				path := newFile(t, 2<<20)
				s := stopHalfway(t, from, path, transfer.SendOptions{})
				time.Sleep(time.Second)
				end(t, s, r, path, dir)
				time.Sleep(time.Second)
				holds(t, dir)
			})
		})
	}
}

func TestAReceiverThatNeverAnswersCostsLittleAndIsGivenUp(t *testing.T) {
	inWorld(t, func(t *testing.T, w *sdktest.World, from, _ *sdk.Client) {
		s, path := sender(t, from, transfer.SendOptions{Abandon: 12 * time.Hour}), newFile(t, 1000)
		ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
		defer cancel()
		failsWith(t, s.Send(ctx, path), context.DeadlineExceeded, "no receiver has answered")
		failsWith(t, s.Send(t.Context(), path), transfer.ErrAbandoned, "silent")
		if n := len(w.Published("#")); n > 25 {
			t.Errorf("%d messages", n)
		}
	})
}

func TestAReceiverThatHasLostEverythingIsSentItAgain(t *testing.T) {
	inWorld(t, func(t *testing.T, _ *sdktest.World, from, to *sdk.Client) {
		_, dir := receiver(t, to, transfer.ReceiveOptions{})
		path := newFile(t, 2<<20)
		s := stopHalfway(t, from, path, transfer.SendOptions{})
		time.Sleep(time.Second)
		must(t, os.RemoveAll(dir))
		must(t, s.Send(t.Context(), path))
		time.Sleep(time.Second)
		holds(t, dir, path)
	})
}

func TestEndsThatAreNeverAwakeTogetherGetThere(t *testing.T) {
	for _, restarts := range []bool{false, true} {
		t.Run(fmt.Sprint("restarts: ", restarts), func(t *testing.T) {
			inWorld(t, func(t *testing.T, w *sdktest.World, from, to *sdk.Client) {
				r, dir := receiver(t, to, transfer.ReceiveOptions{})
				path, s := newFile(t, 100_000), sender(t, from, transfer.SendOptions{})
				turn := func(c *sdk.Client, do func(context.Context)) {
					ctx, cancel := context.WithTimeout(t.Context(), map[bool]time.Duration{false: 10 * time.Second, true: 2 * time.Second}[restarts])
					defer cancel()
					must(t, c.Wake(ctx))
					do(ctx)
					_, err := c.Sleep(t.Context())
					must(t, err)
					time.Sleep(time.Hour)
				}
				turn(to, func(context.Context) {})
				err := errors.ErrUnsupported
				for wakes := 0; err != nil; wakes++ {
					if wakes > 30 {
						t.Fatal(err)
					} else if restarts {
						s = sender(t, from, transfer.SendOptions{})
					}
					turn(from, func(ctx context.Context) { err = s.Send(ctx, path) })
					turn(to, func(ctx context.Context) { r.Wait(ctx) })
				}
				holds(t, dir, path)
				var sent int
				for _, m := range w.Published(topic + "/+") {
					sent += len(m.Payload)
				}
				if sent > 115_000 {
					t.Errorf("%d bytes were sent", sent)
				}
			})
		})
	}
}

func TestAnUnfinishedFileOfVersion1IsResumed(t *testing.T) {
	inWorld(t, func(t *testing.T, w *sdktest.World, _, to *sdk.Client) {
		dir := t.TempDir()
		must(t, os.CopyFS(filepath.Join(dir, ".partial"), os.DirFS("testdata/partial-v1")))
		receiver(t, to, transfer.ReceiveOptions{Dir: dir})
		w.Send(sdk.Message{Topic: topic + "/0123456789abcdef", Payload: []byte("\x00\x00\x00\x00\x00\x00\x00\x03lo"), QoS: 1})
		if got, err := os.ReadFile(filepath.Join(dir, "a")); string(got) != "hello" {
			t.Errorf("%q, %v", got, err)
		}
	})
}

func TestAFileThatIsThereAlreadyCountsAsSent(t *testing.T) {
	inWorld(t, func(t *testing.T, _ *sdktest.World, from, to *sdk.Client) {
		handed := 0
		_, dir := receiver(t, to, transfer.ReceiveOptions{OnFile: func(context.Context, string) { handed++ }})
		s, path := sender(t, from, transfer.SendOptions{}), newFile(t, 5000)
		must(t, errors.Join(s.Send(t.Context(), path), s.Send(t.Context(), path)))
		time.Sleep(time.Second)
		if holds(t, dir, path); handed != 1 {
			t.Errorf("handed over %d times", handed)
		}
	})
}

func TestANewVersionTakesTheRoomOfAnUnfinishedOne(t *testing.T) {
	inWorld(t, func(t *testing.T, _ *sdktest.World, from, to *sdk.Client) {
		_, dir := receiver(t, to, transfer.ReceiveOptions{MaxBytes: 3 << 20})
		s, next := stopHalfway(t, from, newFile(t, 2<<20), transfer.SendOptions{}), newFile(t, 2<<20+1)
		time.Sleep(time.Minute)
		must(t, s.Send(t.Context(), next))
		time.Sleep(time.Second)
		holds(t, dir, next)
	})
}
