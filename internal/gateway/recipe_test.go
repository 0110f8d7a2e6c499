//go:build full

package gateway_test

import (
	"crypto/tls"
	"net"
	"os"
	"os/exec"
	"os/user"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"example.com/dormouse/internal/lab/testbed"
	"example.com/dormouse/internal/packet"
	"example.com/dormouse/sdk"
)

// Only the page's folder, ports and host name are changed.
func TestTheMosquittoRecipeWorksAsWritten(t *testing.T) {
	dir := t.TempDir()
	forGateway, forHome, forDevices := testbed.FreeAddr(t), testbed.FreeAddr(t), testbed.FreeAddr(t)
	port := func(addr string) string { return addr[strings.LastIndex(addr, ":")+1:] }
	page := strings.NewReplacer(
		"/etc/mosquitto", dir, "1884", port(forGateway), "1883", port(forHome), ":14567", forDevices+" --metrics-listen off",
		"quic://pi.example.org", "quic://"+forDevices, "pi.example.org", "localhost",
	).Replace(string(must(os.ReadFile("../../docs/mosquitto.md"))))
	blocks := map[string]string{}
	for _, m := range regexp.MustCompile("(?s)```(\\w+)\n(.*?)```").FindAllStringSubmatch(page, -1) {
		blocks[m[1]] += m[2]
	}
	programs := map[string]string{
		"dormouse":         testbed.Build(t, "./cmd/dormouse"),
		"dormouse-gateway": testbed.Build(t, "./cmd/dormouse-gateway"),
		"mosquitto_passwd": "mosquitto_passwd",
	}
	begin := func(line string) *testbed.Process {
		words := strings.Fields(line)
		cmd := exec.Command(programs[words[0]], words[1:]...)
		cmd.Dir, cmd.Env = dir, []string{"HOME=" + dir, "XDG_STATE_HOME=" + dir}
		return testbed.Start(t, cmd)
	}
	run := func(line string) {
		t.Helper()
		if p := begin(line); p.Wait() != 0 {
			t.Fatalf("%s: %v", line, p.Lines())
		}
	}
	commands := strings.Split(strings.TrimSpace(blocks["sh"]), "\n")
	if len(commands) != 5 {
		t.Fatalf("the page has the commands %q", commands)
	}
	enrollment, serve, pub := commands[2], commands[3], commands[4]

	conf := "user " + must(user.Current()).Username + "\n" + blocks["conf"] // who can read the folder
	check(t, os.WriteFile(filepath.Join(dir, "dormouse.conf"), []byte(conf), 0o600))
	check(t, os.WriteFile(filepath.Join(dir, "devices.acl"), []byte(blocks["acl"]), 0o600))
	check(t, os.WriteFile(filepath.Join(dir, "shared"), []byte("SHARED\n"), 0o600))
	run(commands[0])
	run(commands[1])
	mosquitto, err := exec.LookPath("mosquitto")
	if err != nil {
		mosquitto = "/usr/sbin/mosquitto"
	}
	testbed.Start(t, exec.Command(mosquitto, "-c", filepath.Join(dir, "dormouse.conf"))).Await(" running")
	run(enrollment)
	begin(serve).Await("Listening on")

	join := func(password string) (*wire, packet.Reason) {
		conn := must(net.Dial("tcp", forHome))
		t.Cleanup(func() { conn.Close() })
		hello := connect(packet.V5, "home")
		hello.Username, hello.Password = new("homeassistant"), []byte(password)
		w := newWire(t, conn, conn, packet.V5)
		w.send(hello)
		return w, next[*packet.Connack](w).Reason
	}
	if _, reason := join("wrong"); !reason.Failed() {
		t.Error("a wrong password was accepted")
	}
	home, _ := join("SECRET")
	home.send(filters(0, "#"))
	home.wantGranted(0)

	to := func(topic string) string { return strings.Replace(pub, "barn/temperature", topic, 1) }
	for _, topic := range []string{"barn/temperature", "homeassistant/sensor/barn/t/config"} {
		run(to(topic))
		home.wantTopic(topic)
	}
	for _, topic := range []string{"shed/temperature", "homeassistant/sensor/shed/t/config", "reply/home"} {
		if begin(to(topic)).Wait() == 0 {
			t.Errorf("barn published to %s", topic)
		}
	}

	for i, topic := range []string{"shed/set", "homeassistant/shed/set", "barn/set"} {
		home.send(&packet.Publish{Topic: topic, QoS: 1, ID: uint16(i + 1), Retain: true, Payload: []byte("for " + topic)})
	}
	connection, _, _ := strings.Cut(strings.Replace(pub, " pub ", " sub ", 1), " -q")
	if begin(connection+" -t shed/set").Wait() == 0 {
		t.Error("barn subscribed to shed/set")
	}
	sub := begin(connection + " -t homeassistant/shed/set -t barn/set")
	sub.Await("for barn/set")
	if got := sub.Matching("shed/set"); len(got) > 0 {
		t.Errorf("barn read %v", got)
	}

	cert := must(tls.LoadX509KeyPair(filepath.Join(dir, "barn/cert.pem"), filepath.Join(dir, "barn/key.pem")))
	barn := openSDK(t, sdk.Config{Brokers: []string{"quic://" + forDevices}, CAFile: filepath.Join(dir, "barn/ca.pem"), Certificate: &cert})
	backEnd := openSDK(t, sdk.Config{Brokers: []string{"mqtt://" + forHome}, Username: "homeassistant", Password: "SECRET"})
	// Some settings make some versions of Mosquitto drop what is for a session that is offline.
	sleeper := connection + " -c -q 1 -i sleeper -t barn/later"
	run(sleeper + " -E")
	check(t, backEnd.Deliver(testbed.Context(t), sdk.Message{Topic: "barn/later", Payload: []byte("held"), QoS: 1}))
	begin(sleeper).Await("held")
	wantReplies(t, backEnd, barn, "barn/do")
	wantReplies(t, barn, backEnd, "barn/ask")
}
