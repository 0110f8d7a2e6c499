package testbed

import (
	"cmp"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
)

// MosquittoConfig says how to run Mosquitto. The zero value admits anyone.
type MosquittoConfig struct {
	PKI         *PKI              // by default, a new one
	Cert        *Cert             // by default, issued by PKI for localhost
	TLSHost     string            // where the TLS listener binds; by default, loopback
	ClientCerts bool              // the TLS listener demands a certificate, whose name is the user's
	Passwords   map[string]string // by user; if there are any, anonymous clients are refused
	ACL         string            // the text of an acl_file
	Persistence bool              // sessions and retained messages survive Restart
	WebSockets  bool              // there are listeners for ws:// and wss:// too, and a Unix socket
	Extra       []string          // more lines for mosquitto.conf, placed before the listeners
}

// Mosquitto is a real broker with a plain and a TLS listener. Its Process is
// the latest run, and gives Stop, Kill, and Await for the broker's log.
type Mosquitto struct {
	*Process
	Addr                  string // the plain listener, always on loopback
	TLSAddr               string
	PKI                   *PKI
	WSURL, WSSURL, Socket string // with WebSockets

	t                        T
	configFile, passwordFile string
}

// StartMosquitto starts a broker on free ports and waits until it listens. It
// fails if Mosquitto is not installed.
func StartMosquitto(t T, c MosquittoConfig) *Mosquitto {
	t.Helper()
	if c.PKI == nil {
		c.PKI = NewPKI(t)
	}
	if c.Cert == nil {
		c.Cert = new(c.PKI.Server())
	}
	c.TLSHost = cmp.Or(c.TLSHost, loopback)

	m := &Mosquitto{t: t, PKI: c.PKI}
	dir := t.TempDir()
	settings := c.settings(t, dir)
	m.passwordFile = filepath.Join(dir, "passwords")
	for attempt := 1; ; attempt++ {
		plain, secure := freePort(t), freePort(t)
		m.Addr = net.JoinHostPort(loopback, strconv.Itoa(plain))
		m.TLSAddr = net.JoinHostPort(c.TLSHost, strconv.Itoa(secure))
		listeners := c.listeners(plain, secure)
		if c.WebSockets {
			ws, wss := freePort(t), freePort(t)
			m.WSURL, m.WSSURL = fmt.Sprintf("ws://%s:%d/mqtt", loopback, ws), fmt.Sprintf("wss://%s:%d/mqtt", c.TLSHost, wss)
			m.Socket = filepath.Join(dir, "s")
			const webSockets = "listener %d %s\nprotocol websockets\nsocket_domain ipv4\n"
			listeners += fmt.Sprintf(webSockets+webSockets+"certfile %s\nkeyfile %s\nlistener 0 %s\n", ws, loopback, wss, c.TLSHost, c.Cert.CertFile, c.Cert.KeyFile, m.Socket)
		}
		m.configFile = writeFile(t, dir, "mosquitto.conf", []byte(settings+listeners))
		if m.launch() {
			return m
		}
		if attempt == portAttempts || !strings.Contains(m.tail(), "Address already in use") {
			t.Fatalf("mosquitto did not start")
		}
	}
}

// URL returns the plain listener's mqtt:// URL.
func (m *Mosquitto) URL() string { return "mqtt://" + m.Addr }

// TLSURL returns the TLS listener's mqtts:// URL.
func (m *Mosquitto) TLSURL() string { return "mqtts://" + m.TLSAddr }

// Connections returns how many connections the latest run has accepted from
// clients whose id ends with id, as it does behind a gateway that adds a prefix.
func (m *Mosquitto) Connections(id string) int {
	return len(m.Matching("New client connected", id+" ("))
}

// Restart stops the broker if it is running, and starts it on the same ports.
func (m *Mosquitto) Restart() {
	m.t.Helper()
	m.Stop()
	if !m.launch() {
		m.t.Fatalf("mosquitto did not start again")
	}
}

// SetPassword changes a user's, which ends the connections that were made with the old one.
func (m *Mosquitto) SetPassword(user, password string) {
	m.t.Helper()
	setPassword(m.t, m.passwordFile, user, password)
	if err := m.Cmd.Process.Signal(syscall.SIGHUP); err != nil {
		m.t.Fatalf("mosquitto: %v", err)
	}
	m.Await("Reloading config")
}

func setPassword(t T, file, user, password string) {
	t.Helper()
	if out, err := exec.Command(mosquittoTool(t, "mosquitto_passwd"), "-b", file, user, password).CombinedOutput(); err != nil {
		t.Fatalf("mosquitto_passwd: %v\n%s", err, out)
	}
}

// launch reports whether a new process came to listen.
func (m *Mosquitto) launch() bool {
	m.t.Helper()
	m.Process = Start(m.t, exec.Command(mosquittoTool(m.t, "mosquitto"), "-c", m.configFile))
	_, ok := m.AwaitWithin(" running", Patience)
	return ok
}

// settings writes the files that the configuration refers to, and returns the
// lines that apply to both listeners.
func (c MosquittoConfig) settings(t T, dir string) string {
	t.Helper()
	lines := []string{
		"log_dest stderr",
		"set_tcp_nodelay true",
		fmt.Sprint("allow_anonymous ", len(c.Passwords) == 0),
	}
	if os.Geteuid() == 0 {
		// It would otherwise become a user who cannot read the test's files.
		lines = append(lines, "user root")
	}
	if len(c.Passwords) > 0 {
		file := writeFile(t, dir, "passwords", nil)
		for user, password := range c.Passwords {
			setPassword(t, file, user, password)
		}
		lines = append(lines, "password_file "+file)
	}
	if c.ACL != "" {
		lines = append(lines, "acl_file "+writeFile(t, dir, "acl", []byte(c.ACL+"\n")))
	}
	if c.Persistence {
		lines = append(lines, "persistence true", "persistence_location "+dir+"/")
	}
	return strings.Join(append(lines, c.Extra...), "\n")
}

func (c MosquittoConfig) listeners(plain, secure int) string {
	text := fmt.Sprintf("\nlistener %d %s\nlistener %d %s\ncertfile %s\nkeyfile %s\n",
		plain, loopback, secure, c.TLSHost, c.Cert.CertFile, c.Cert.KeyFile)
	if c.ClientCerts {
		// Only now, since OpenSSL adds a CA that it knows to the chain that it sends.
		text += "cafile " + c.PKI.CAFile + "\nrequire_certificate true\nuse_identity_as_username true\n"
	}
	return text
}

// mosquittoTool also looks in the sbin folders, which only root has on its path.
func mosquittoTool(t T, name string) string {
	t.Helper()
	for _, dir := range []string{"", "/usr/sbin/", "/usr/local/sbin/", "/opt/homebrew/sbin/"} {
		if path, err := exec.LookPath(dir + name); err == nil {
			return path
		}
	}
	t.Fatalf("%s is not installed: install the mosquitto package", name)
	return ""
}
