//go:build full && linux

package cross

import (
	"crypto/sha256"
	"debug/buildinfo"
	"debug/elf"
	"io/fs"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"runtime"
	"slices"
	"strings"
	"sync"
	"testing"

	"example.com/dormouse/internal/gateway"
	"example.com/dormouse/internal/lab/testbed"
)

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// run returns the output of a command that must succeed in dir.
func run(t *testing.T, dir string, args ...string) string {
	t.Helper()
	cmd := exec.Command(args[0], args[1:]...)
	cmd.Dir = dir
	out, err := cmd.CombinedOutput()
	if err != nil {
		t.Fatalf("%q: %v\n%s", args, err, out)
	}
	return string(out)
}

func read(t *testing.T, path string) string {
	t.Helper()
	b, err := os.ReadFile(path)
	check(t, err)
	return string(b)
}

// The packages leave out ARMv7, which has only a tarball like the others.
var makePackage = []string{"make", "package", "TARGETS=armv6 arm64 amd64"}

// scratch lasts as long as the test binary. Other users may enter it.
var scratch string

func TestMain(m *testing.M) {
	var err error
	if scratch, err = os.MkdirTemp("", "cross"); err != nil {
		panic(err)
	}
	defer os.RemoveAll(scratch)
	if err := os.Chmod(scratch, 0o755); err != nil {
		panic(err)
	}
	m.Run()
}

var built struct {
	sync.Once
	clone string
}

// clone returns a copy of the checkout in which the packages have been made.
func clone(t *testing.T) string {
	t.Helper()
	built.Do(func() {
		dir := filepath.Join(scratch, "dormouse")
		copySources(t, "..", dir)
		run(t, dir, makePackage...)
		built.clone = dir
	})
	if built.clone == "" {
		t.Fatal("the build failed in an earlier test")
	}
	return built.clone
}

func copySources(t *testing.T, from, to string) {
	t.Helper()
	check(t, os.MkdirAll(to, 0o755))
	entries, err := os.ReadDir(from)
	check(t, err)
	for _, e := range entries {
		if name := e.Name(); name != "bin" && name != "dist" && name[0] != '.' {
			run(t, from, "cp", "-R", name, to)
		}
	}
}

func digests(t *testing.T, dir string) map[string][sha256.Size]byte {
	t.Helper()
	sums := map[string][sha256.Size]byte{}
	check(t, fs.WalkDir(os.DirFS(dir), ".", func(name string, e fs.DirEntry, err error) error {
		if err == nil && !e.IsDir() {
			sums[name] = sha256.Sum256([]byte(read(t, filepath.Join(dir, name))))
		}
		return err
	}))
	return sums
}

func TestExamplesKeepToTheirSizes(t *testing.T) {
	for name, limit := range map[string]int64{"publisher": 7_700_000, "sleepy-node": 7_800_000} {
		info, err := os.Stat(filepath.Join(clone(t), "dist/linux-armv6/examples", name))
		check(t, err)
		t.Logf("%s: %d bytes", name, info.Size())
		if info.Size() > limit {
			t.Errorf("%s has %d bytes, over its limit of %d", name, info.Size(), limit)
		}
	}
}

func TestAnotherFolderAndUmaskGiveTheSameFiles(t *testing.T) {
	other := filepath.Join(t.TempDir(), "another folder")
	copySources(t, clone(t), other)
	run(t, other, "chmod", "-R", "go=", ".")
	run(t, other, append([]string{"sh", "-c", `umask 077 && exec "$@"`, "sh"}, makePackage...)...)

	first, second := digests(t, clone(t)+"/dist"), digests(t, other+"/dist")
	if len(first) == 0 || len(first) != len(second) {
		t.Fatalf("one build has %q, the other %q", slices.Sorted(maps.Keys(first)), slices.Sorted(maps.Keys(second)))
	}
	for name, sum := range first {
		if second[name] != sum {
			t.Errorf("%s differs", name)
		}
	}
}

func TestTarballMatchesItsChecksumAndRuns(t *testing.T) {
	packages := clone(t) + "/dist/packages"
	if out := run(t, packages, "sha256sum", "--check", "SHA256SUMS"); strings.Count(out, ": OK") != 10 {
		t.Errorf("want the image, and two packages and a tarball for each target, got:\n%s", out)
	}
	dir := t.TempDir()
	run(t, dir, "tar", "--strip-components=1", "-xf", only(t, packages+"/*-armv6.tar.gz"))
	expectStaticARMv6(t, dir+"/dormouse")
	run(t, dir, append(piZero, "./dormouse", "node", "--config", "node.toml", "--check")...)
}

func TestAMD64PackageAndTarballHoldTheSameWorkingGateway(t *testing.T) {
	packages, dir := clone(t)+"/dist/packages", t.TempDir()
	deb := only(t, packages+"/dormouse-gateway_*_amd64.deb")
	if got := run(t, dir, "dpkg-deb", "--field", deb, "Architecture"); got != "amd64\n" {
		t.Errorf("the package is for %q", got)
	}
	run(t, dir, "dpkg-deb", "--extract", deb, "deb")
	run(t, dir, "tar", "--strip-components=1", "-xf", only(t, packages+"/*-amd64.tar.gz"))
	run(t, dir, "cmp", "dormouse-gateway", "deb/usr/bin/dormouse-gateway")

	listen, broker := testbed.FreeAddr(t), testbed.FreeAddr(t)
	args := append(emulator("amd64"), dir+"/dormouse-gateway", "--state", dir+"/gw",
		"--listen", listen, "--mqtt-listen", broker, "--metrics-listen", "off")
	testbed.Start(t, exec.Command(args[0], args[1:]...)).Await("dormouse pub")
	seen := testbed.Observe(t, broker, "shed")
	run(t, dir, append(emulator("amd64"), "./dormouse", "pub", "--memory-only",
		"--broker", "quic://"+listen, "--cafile", "gw/ca.pem", "-q", "1", "-t", "shed", "-m", "7.25")...)
	seen.Expect("shed", "7.25")
}

func TestARMBuildsCarryAMessageFromPubToSub(t *testing.T) {
	// Another folder, so that the clone keeps only what makePackage builds.
	armv7 := t.TempDir()
	copySources(t, clone(t), armv7)
	run(t, armv7, "make", "cross", "TARGETS=armv7")

	for _, target := range []struct{ name, checkout, setting, qemu, cpu string }{
		{"armv7", armv7, "GOARM=7", "qemu-arm", "cortex-a7"},              // a Pi 2
		{"arm64", clone(t), "GOARCH=arm64", "qemu-aarch64", "cortex-a53"}, // a Pi 3
	} {
		t.Run(target.name, func(t *testing.T) {
			command := func(name string, args ...string) *testbed.Process {
				t.Helper()
				path := filepath.Join(target.checkout, "dist/linux-"+target.name, name)
				info, err := buildinfo.ReadFile(path)
				check(t, err)
				if !strings.Contains(info.String(), target.setting) {
					t.Fatalf("%s was not built with %s:\n%s", path, target.setting, info)
				}
				return testbed.Start(t, exec.Command(target.qemu, append([]string{"-cpu", target.cpu, path}, args...)...))
			}
			dir, listen := t.TempDir(), testbed.FreeAddr(t)
			client := func(args ...string) *testbed.Process {
				t.Helper()
				return command("dormouse", append(args, "--state", t.TempDir(),
					"--broker", "quic://"+listen, "--cafile", dir+"/gw/ca.pem", "-q", "1", "-t", "shed")...)
			}
			succeed := func(p *testbed.Process, code int) {
				t.Helper()
				if code != 0 {
					t.Fatalf("%s exited with %d", p.Cmd, code)
				}
			}
			g := command("dormouse-gateway", "--state", dir+"/gw",
				"--listen", listen, "--mqtt-listen", testbed.FreeAddr(t), "--metrics-listen", "off")
			g.Await("dormouse pub")

			// The retained message shows that sub is ready for the live one.
			pub := client("pub", "-r", "-m", "retained")
			succeed(pub, pub.Wait())
			sub := client("sub", "-v", "-C", "2")
			sub.Await("shed retained")
			pub = client("pub", "-m", "7.25")
			succeed(pub, pub.Wait())
			sub.Await("shed 7.25")
			succeed(sub, sub.Wait())
			succeed(g, g.Stop())
		})
	}
}

// The commands are taken from the manual, so that they cannot go stale.
func TestFirmwareOutsideTheCheckoutBuildsAsDocumented(t *testing.T) {
	_, section, _ := strings.Cut(read(t, "../docs/pi.md"), "\n## With Go\n")
	block := regexp.MustCompile("(?s)```sh\n(.*?)```").FindStringSubmatch(section)
	if block == nil {
		t.Fatal(`docs/pi.md has no commands under "With Go"`)
	}
	home := filepath.Dir(clone(t))
	run(t, home, "sh", "-euc", block[1])
	firmware := home + "/firmware/firmware"
	expectStaticARMv6(t, firmware)

	g := testbed.Gateway(t, gateway.Config{})
	seen := testbed.Observe(t, g.BrokerAddr(), "shed/#")
	run(t, t.TempDir(), append(piZero, firmware, "-broker", g.URL(), "-cafile", g.CAFile(), "-message", "7.25")...)
	seen.Expect("shed/temperature", "7.25")
}

// piZero runs a program on the Pi Zero's processor, which faults on ARMv7 code.
var piZero = []string{"qemu-arm", "-cpu", "arm1176"}

// emulator returns what must precede a program for arch, if this machine cannot run it.
func emulator(arch string) []string {
	if arch == runtime.GOARCH {
		return nil
	}
	return []string{map[string]string{"amd64": "qemu-x86_64", "arm64": "qemu-aarch64"}[arch]}
}

func expectStaticARMv6(t *testing.T, path string) {
	t.Helper()
	f, err := elf.Open(path)
	check(t, err)
	defer f.Close()
	if slices.ContainsFunc(f.Progs, func(p *elf.Prog) bool { return p.Type == elf.PT_INTERP || p.Type == elf.PT_DYNAMIC }) {
		t.Errorf("%s is linked dynamically", path)
	}
	info, err := buildinfo.ReadFile(path)
	check(t, err)
	if !strings.Contains(info.String(), "GOARM=6") {
		t.Errorf("%s is not for ARMv6:\n%s", path, info)
	}
}

// only returns the one file that matches a pattern.
func only(t *testing.T, pattern string) string {
	t.Helper()
	found, err := filepath.Glob(pattern)
	if err != nil || len(found) != 1 {
		t.Fatalf("%s matches %q: %v", pattern, found, err)
	}
	return found[0]
}
