//go:build full && linux

package cross

import (
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"

	"example.com/dormouse/internal/lab/testbed"
)

// An image is one architecture of the archive, unpacked by skopeo and tar,
// which share no code with what wrote it.
type image struct {
	Architecture string
	Config       struct {
		User, WorkingDir      string
		Entrypoint, Cmd, Env  []string
		Volumes, ExposedPorts map[string]struct{}
		Labels                map[string]string
	}
	root string
}

func imageArchive(t *testing.T) string {
	t.Helper()
	return only(t, clone(t)+"/dist/packages/*.oci.tar")
}

func unpack(t *testing.T, arch string) image {
	t.Helper()
	if os.Geteuid() != 0 {
		t.Fatal("unpacking and entering the image needs root")
	}
	dir := t.TempDir()
	run(t, dir, "skopeo", "--override-arch", arch, "copy", "oci-archive:"+imageArchive(t), "dir:.")
	var manifest struct {
		Config struct{ Digest string }
		Layers []struct{ Digest string }
	}
	blob := func(digest string) string { return dir + "/" + strings.TrimPrefix(digest, "sha256:") }
	check(t, json.Unmarshal([]byte(read(t, dir+"/manifest.json")), &manifest))
	im := image{root: t.TempDir()}
	check(t, json.Unmarshal([]byte(read(t, blob(manifest.Config.Digest))), &im))
	if im.Architecture != arch {
		t.Fatalf("asked for %s, and got %s", arch, im.Architecture)
	}
	check(t, os.Chmod(im.root, 0o755))
	for _, layer := range manifest.Layers {
		run(t, im.root, "tar", "--numeric-owner", "-xf", blob(layer.Digest))
	}
	return im
}

// command returns a command line that runs the entry point as a runtime would:
// in the image's root and folder, with its user and its environment alone.
func (im image) command(t *testing.T, args ...string) []string {
	t.Helper()
	qemu := emulator(im.Architecture)
	if qemu != nil {
		// The emulator and its libraries must be inside the root too.
		qemu[0] = lookPath(t, qemu[0])
		needs, _ := exec.Command("ldd", qemu[0]).Output() // it fails for a static program, which needs nothing
		libraries := regexp.MustCompile(`/\S+`).FindAllString(string(needs), -1)
		run(t, im.root, slices.Concat([]string{"cp", "--no-clobber", "--dereference", "--parents", "-t", "."}, qemu, libraries)...)
	}
	uid, gid, _ := strings.Cut(im.Config.User, ":")
	enter := []string{lookPath(t, "unshare"), "--root", im.root, "--wd", im.Config.WorkingDir, "--setuid", uid, "--setgid", gid}
	return slices.Concat([]string{"env", "-i"}, im.Config.Env, enter, qemu, im.Config.Entrypoint, args)
}

func lookPath(t *testing.T, name string) string {
	t.Helper()
	path, err := exec.LookPath(name)
	check(t, err)
	return path
}

func TestImageRelaysAPublishWithItsDefaults(t *testing.T) {
	for _, arch := range []string{"amd64", "arm64"} {
		t.Run(arch, func(t *testing.T) {
			im := unpack(t, arch)
			run(t, im.root, im.command(t, "enroll", "barn")...)

			// The defaults listen on every address, so the gateway gets a network with only loopback.
			isolate := []string{"--net", "sh", "-c", `ip link set lo up && exec "$@"`, "sh"}
			gateway := testbed.Start(t, exec.Command("unshare", append(isolate, im.command(t, im.Config.Cmd...)...)...))
			gateway.Await("dormouse pub")
			pid := strconv.Itoa(gateway.Cmd.Process.Pid)
			if status := read(t, "/proc/"+pid+"/status"); !strings.Contains(status, "Uid:\t65532\t65532\t") {
				t.Errorf("the gateway does not run as its own user:\n%s", status)
			}
			for volume := range im.Config.Volumes {
				only(t, im.root+volume+"/ca-key.pem")
			}

			barn := im.root + im.Config.WorkingDir + "/barn/"
			device := func(args ...string) []string {
				return slices.Concat([]string{"nsenter", "--net", "--target", pid, testbed.Build(t, "./cmd/dormouse")}, args,
					[]string{"--memory-only", "--timeout", "30s", "-q", "1", "-t", "barn/door"},
					[]string{"--cafile", barn + "ca.pem", "--cert", barn + "cert.pem", "--key", barn + "key.pem"})
			}
			for exposed, scheme := range map[string]string{"14567/udp": "quic", "14567/tcp": "mqtts"} {
				if _, ok := im.Config.ExposedPorts[exposed]; !ok {
					t.Errorf("%s is not exposed", exposed)
				}
				// It is retained, so the subscriber need not be there first.
				broker := "--broker=" + scheme + "://127.0.0.1:14567"
				run(t, im.root, device("pub", broker, "-r", "-m", exposed)...)
				if got := run(t, im.root, device("sub", broker, "-C", "1", "-W", "30")...); got != exposed+"\n" {
					t.Errorf("the subscriber got %q over %s", got, scheme)
				}
			}
			if code := gateway.Stop(); code != 0 {
				t.Errorf("the gateway exited with %d: %v", code, gateway.Lines())
			}
		})
	}
}

func TestImageHasAVolumeRootsAndTheManualsName(t *testing.T) {
	im := unpack(t, "amd64")
	if _, ok := im.Config.Volumes["/var/lib/dormouse-gateway"]; !ok {
		t.Errorf("the volumes are %v", im.Config.Volumes)
	}
	if n := strings.Count(read(t, im.root+"/etc/ssl/certs/ca-certificates.crt"), "BEGIN CERTIFICATE"); n < 50 {
		t.Errorf("the image has %d CA roots", n)
	}
	name := "localhost/dormouse-gateway:" + im.Config.Labels["org.opencontainers.image.version"]
	if !strings.Contains(read(t, "../docs/servers.md"), name) {
		t.Errorf("docs/servers.md does not name %s", name)
	}
	run(t, im.root, "skopeo", "inspect", "--raw", "oci-archive:"+imageArchive(t)+":"+name)
	for _, arch := range []string{"amd64", "arm64"} {
		source := fmt.Sprintf("docker-archive:%s:%s-%s", imageArchive(t), name, arch)
		run(t, t.TempDir(), "skopeo", "copy", source, "dir:.")
	}
}
