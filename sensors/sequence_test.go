package sensors

import (
	"bytes"
	"encoding/binary"
	"errors"
	"hash/crc32"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

// openDuring opens a sequence as a process would during the given boot.
func openDuring(t *testing.T, boot uint64, path string) *Sequence {
	s := must(OpenSequence(path))
	s.boot = boot
	t.Cleanup(func() { s.Close() })
	return s
}

func fileOf(t *testing.T, content []byte) string {
	path := filepath.Join(t.TempDir(), "seq")
	if err := os.WriteFile(path, content, 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

func TestLaterProcessesOfABootContinueWithoutSyncing(t *testing.T) {
	path := filepath.Join(t.TempDir(), "new", "seq")
	for want := uint64(1); want < 20; want++ {
		s := openDuring(t, 1, path)
		if want > 1 {
			s.sync = func(*os.File) error { return errors.New("synced") }
		}
		if got, err := s.Next(); got != want || err != nil {
			t.Fatalf("got %d, %v; want %d", got, err, want)
		}
	}
}

func TestStoredSequenceContinuesOrSkipsAfterABoot(t *testing.T) {
	stored := must(os.ReadFile("testdata/v1/sequence"))
	for boot, want := range map[uint64]uint64{7: 4, 8: 65537} {
		if got := must(openDuring(t, boot, fileOf(t, stored)).Next()); got != want {
			t.Errorf("boot %d: got %d, want %d", boot, got, want)
		}
	}
}

// The disk holds what was last synced. At a power cut, each page written since
// then is left old, new or torn.
func TestNumbersRiseThroughPowerCuts(t *testing.T) {
	for seed := range uint64(20) {
		rng := rand.New(rand.NewPCG(seed, 0))
		var last uint64
		var disk []byte
		for boot := range uint64(15) {
			path := fileOf(t, disk)
			s := openDuring(t, boot+1, path)
			s.sync = func(f *os.File) error {
				if rng.IntN(4) == 0 {
					return syscall.EIO
				}
				if f == s.file {
					disk = must(os.ReadFile(path))
				}
				return nil
			}
			for range rng.IntN(5) {
				n, err := s.Next()
				if errors.Is(err, syscall.EIO) {
					break
				}
				if err != nil || n <= last {
					t.Fatalf("seed %d, boot %d: got %d, %v after %d", seed, boot, n, err, last)
				}
				last = n
			}
			cached := must(os.ReadFile(path))
			disk = append(disk, make([]byte, len(cached)-len(disk))...)
			for at := 0; at < len(cached); at += pageSize {
				copy(disk[at:], cached[at:at+rng.IntN(3)*recordSize/2])
			}
		}
	}
}

func TestAnExhaustedReservationIsRenewedWithoutAGap(t *testing.T) {
	path := fileOf(t, nil)
	s := openDuring(t, 1, path)
	must(s.Next())
	if err := s.write(cursorAt, record{boot: 1, next: reservation, limit: reservation + 1}); err != nil {
		t.Fatal(err)
	}
	got := []uint64{must(s.Next()), must(s.Next()), must(openDuring(t, 2, path).Next())}
	if want := []uint64{reservation, reservation + 1, 2*reservation + 1}; !slices.Equal(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
}

func TestDamageToAnyRecordRepeatsNoNumber(t *testing.T) {
	for _, at := range []int{cursorAt, pageSize, 2 * pageSize} {
		for i := range recordSize {
			content := must(os.ReadFile("testdata/v1/sequence"))
			content[at+i] ^= 4
			s := openDuring(t, 7+uint64(i%2), fileOf(t, content))
			s.sync = func(*os.File) error { return nil }
			if n, err := s.Next(); n < 4 || err != nil {
				t.Errorf("byte %d: got %d, %v", at+i, n, err)
			}
		}
	}
}

func TestAFileThatGivesNoPlaceIsRefusedUntouched(t *testing.T) {
	stored := must(os.ReadFile("testdata/v1/sequence"))
	newer := append([]byte("DSQ2"), stored[4:recordSize-4]...)
	newer = binary.LittleEndian.AppendUint32(newer, crc32.ChecksumIEEE(newer))
	for want, content := range map[string][]byte{
		"not a sequence": []byte("some notes\n"),
		"damaged":        make([]byte, len(stored)),
		"upgrade":        newer,
	} {
		path := fileOf(t, content)
		if _, err := openDuring(t, 1, path).Next(); err == nil || !strings.Contains(err.Error(), want) || !strings.Contains(err.Error(), path) {
			t.Errorf("got %v, want %q and the path", err, want)
		}
		if !bytes.Equal(must(os.ReadFile(path)), content) {
			t.Errorf("%s: the file changed", want)
		}
	}
}

// Separate openings lock each other out just as processes do.
func TestSharersOfAFileGetDistinctNumbers(t *testing.T) {
	path := fileOf(t, nil)
	sharers := []*Sequence{openDuring(t, 1, path), openDuring(t, 1, path)}
	var got [4][]uint64
	var wg sync.WaitGroup
	for i := range got {
		wg.Go(func() {
			for range 500 {
				got[i] = append(got[i], must(sharers[i%2].Next()))
			}
		})
	}
	wg.Wait()
	for i, n := range slices.Sorted(slices.Values(slices.Concat(got[:]...))) {
		if n != uint64(i+1) {
			t.Fatalf("number %d is %d", i+1, n)
		}
	}
}
