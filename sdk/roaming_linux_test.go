//go:build full

package sdk_test

import (
	"fmt"
	"io"
	"net/netip"
	"os/exec"
	"slices"
	"strings"
	"testing"

	"example.com/dormouse/internal/lab/testbed"
	"example.com/dormouse/internal/lab/testlink"
)

// A field is a link with a gateway and Mosquitto at its far end. Its devices
// are processes, since a goroutine cannot be kept in a namespace.
type field struct {
	*testlink.Link
	t       *testing.T
	broker  *testbed.Mosquitto
	addr    string
	command string
}

func newField(t *testing.T, c testlink.Config, ipv6 bool) *field {
	link, err := testlink.New(c)
	must(t, err)
	t.Cleanup(link.Close)
	host := link.Server.IPv4()
	if ipv6 {
		host = link.Server.IPv6()
	}
	f := &field{Link: link, t: t, addr: netip.AddrPortFrom(host, 14567).String(), command: testbed.Build(t, "./cmd/dormouse")}
	must(t, link.Server.Do(func() error { f.broker = testbed.StartMosquitto(t, testbed.MosquittoConfig{}); return nil }))
	cert := f.broker.PKI.Server(host.String())
	f.start(link.Server, exec.Command(testbed.Build(t, "./cmd/dormouse-gateway"), "--state", t.TempDir(), "--listen", f.addr,
		"--auth", "none", "--upstream", f.broker.URL(), "--cert", cert.CertFile, "--key", cert.KeyFile)).Await("dormouse pub")
	return f
}

func (f *field) start(end *testlink.Namespace, cmd *exec.Cmd) (p *testbed.Process) {
	must(f.t, end.Do(func() error { p = testbed.Start(f.t, cmd); return nil }))
	return p
}

// device returns a command that reaches the gateway. It sends no MQTT pings.
func (f *field) device(verb, scheme string, flags ...string) *exec.Cmd {
	return exec.Command(f.command, append([]string{verb, "--broker", scheme + f.addr, "--cafile", f.broker.PKI.CAFile,
		"--state", f.t.TempDir(), "-i", "rover", "-k", "0", "-q", "1", "-t", "n"}, flags...)...)
}

// local runs the command beside the broker.
func (f *field) local(verb string, flags ...string) *testbed.Process {
	return f.start(f.Server, exec.Command(f.command, append([]string{verb, "--broker", f.broker.URL(), "--state", f.t.TempDir(), "-q", "1"}, flags...)...))
}

func (f *field) send(payload string) {
	equal(f.t, "exit code", f.local("pub", "-t", "n", "-r", "-m", payload).Wait(), 0)
}

// ip changes the device's network.
func (f *field) ip(commands ...string) {
	cmd := exec.Command("ip", "-batch", "-")
	cmd.Stdin = strings.NewReader(strings.Join(commands, "\n") + "\n")
	equal(f.t, "exit code of ip", f.start(f.Device, cmd).Wait(), 0)
}

// connects stops the broker, and counts the device's connections in its log.
func (f *field) connects() (n int) {
	f.broker.Stop()
	for _, line := range f.broker.Lines() {
		if strings.Contains(line.Text, " as rover ") {
			n++
		}
	}
	return n
}

func TestAListeningSubscriberMovesWithoutANewConnect(t *testing.T) {
	t.Parallel()
	for _, ipv6 := range []bool{false, true} {
		t.Run(fmt.Sprint("IPv6 ", ipv6), func(t *testing.T) {
			t.Parallel()
			f := newField(t, testlink.Config{MTU: 1280}, ipv6)
			f.send("home")
			sub := f.start(f.Device, f.device("sub", "quic://", "-d"))
			sub.Await("home")

			must(t, f.Device.Move())
			sub.Await("moving the connection") // the kernel's news, and not a later ping
			f.send("moved" + strings.Repeat(" ", 5000))
			sub.Await("moved")

			all := map[bool]string{false: "0.0.0.0/0", true: "::/0"}[ipv6]
			f.ip("route del " + all)
			f.send("gap")
			must(t, f.Device.Move())
			f.ip("route add " + all + " dev link0")
			sub.Await("gap")
			equal(t, "connections", f.connects(), 1)
		})
	}
}

func TestAPublisherMovesToAnotherInterfaceWithoutANewConnect(t *testing.T) {
	t.Parallel()
	f := newField(t, testlink.Config{}, false)
	observer := f.local("sub", "-t", "n")
	f.send("ready")
	observer.Await("ready")
	cmd := f.device("pub", "quic://", "-l")
	lines, err := cmd.StdinPipe()
	must(t, err)
	pub := f.start(f.Device, cmd)
	say := func(text string) {
		_, err := io.WriteString(lines, text+"\n")
		must(t, err)
	}
	say("home")
	observer.Await("home")

	f.ip("link set link0 down")
	say("gap")
	f.ip("link set link0 name modem", "address flush dev modem", "link set modem up",
		"address add "+f.Device.IPv4().Next().String()+"/32 dev modem", "route add default dev modem")
	say("moved")
	observer.Await("gap")
	observer.Await("moved")
	must(t, lines.Close())
	equal(t, "exit code", pub.Wait(), 0)
	equal(t, "connections", f.connects(), 1)
}

func TestATLSSubscriberReconnectsWhenItsRouteOrAddressChanges(t *testing.T) {
	t.Parallel()
	f := newField(t, testlink.Config{}, false)
	f.send("home")
	sub := f.start(f.Device, f.device("sub", "mqtts://"))
	sub.Await("home")
	must(t, f.Device.Move())
	f.send("moved")
	sub.Await("moved")

	other := f.Device.IPv4().Next().String()
	f.ip("address add "+other+"/32 dev link0", "route replace default dev link0 src "+other)
	f.broker.Await("Client rover disconnected") // cleanly, since the old address still works
	f.send("rerouted")
	sub.Await("rerouted")
}

func TestATunnelTooNarrowForQUICCarriesTLS(t *testing.T) {
	t.Parallel()
	f := newField(t, testlink.Config{Shape: testlink.Shape{PathMTU: 1000}}, false)
	for _, end := range []*testlink.Namespace{f.Device, f.Server} { // such tunnels clamp TCP's segments
		clamp := exec.Command("ip", "route", "replace", "default", "dev", "link0", "advmss", "900")
		equal(t, "exit code of ip", f.start(end, clamp).Wait(), 0)
	}
	pub := f.start(f.Device, f.device("pub", "quic://", "-m", strings.Repeat("x", 5000), "--report"))
	equal(t, "exit code", pub.Wait(), 0)
	equal(t, "over TLS", slices.ContainsFunc(pub.Lines(), func(l testbed.Line) bool { return strings.Contains(l.Text, `"tls"`) }), true)
}
