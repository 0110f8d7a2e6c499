package testbed

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"example.com/dormouse/internal/gateway/cluster"
)

// NATSPassword is the one in the manual's configuration.
const NATSPassword = "change me"

// NATS is three servers with the configuration in docs/cluster.md, moved to loopback.
type NATS struct {
	Servers [3]*Process
	Config  cluster.Config // for gateways

	t T
}

// StartNATS returns once the servers have formed a cluster.
func StartNATS(t T) *NATS {
	t.Helper()
	program, dir := Build(t, "./internal/lab/testbed/natsserver"), t.TempDir()
	page, err := os.ReadFile(filepath.Join(filepath.Dir(program), "..", "..", "docs", "cluster.md"))
	check(t, err)
	write := func(name string, data []byte) string {
		check(t, os.WriteFile(filepath.Join(dir, name), data, 0o600))
		return filepath.Join(dir, name)
	}
	cert, key := selfSigned(t)
	write("nats-cert.pem", cert)
	write("nats-key.pem", key)
	n := &NATS{t: t, Config: cluster.Config{CAFile: write("nats-ca.pem", cert), PasswordFile: write("password", []byte(NATSPassword))}}
	routes := [3]string{FreeAddr(t), FreeAddr(t), FreeAddr(t)}
	for i := range n.Servers {
		addr := FreeAddr(t)
		conf := strings.NewReplacer(
			"name: nats1", fmt.Sprint("name: nats", i+1), "0.0.0.0:4222", addr, "0.0.0.0:6222", routes[i], "/var/lib/nats", t.TempDir(),
			"nats1.example.org:6222", routes[0], "nats2.example.org:6222", routes[1], "nats3.example.org:6222", routes[2],
		).Replace(strings.Split(string(page), "```")[1])
		if strings.Contains(conf, "0.0.0.0") || strings.Contains(conf, "example.org") {
			t.Fatalf("the manual's configuration has an address that was not moved to loopback:%s", conf)
		}
		cmd := exec.Command(program, write(fmt.Sprint(i, ".conf"), []byte(conf)))
		cmd.Dir = dir
		n.Servers[i] = Start(t, cmd)
		n.Config.URLs = append(n.Config.URLs, "tls://gateway@"+addr)
	}
	for _, s := range n.Servers {
		s.Await("in the cluster")
	}
	return n
}

// Flags returns [NATS.Config] for a command line.
func (n *NATS) Flags() []string {
	c := n.Config
	return []string{"--cluster", strings.Join(c.URLs, ","), "--cluster-cafile", c.CAFile, "--cluster-password-file", c.PasswordFile}
}

// Client connects as the gateways' user.
func (n *NATS) Client() jetstream.JetStream {
	n.t.Helper()
	urls := strings.ReplaceAll(strings.Join(n.Config.URLs, ","), "gateway@", "")
	conn, err := nats.Connect(urls, nats.RootCAs(n.Config.CAFile), nats.UserInfo("gateway", NATSPassword))
	check(n.t, err)
	n.t.Cleanup(conn.Close)
	js, err := jetstream.New(conn)
	check(n.t, err)
	return js
}

// Leader returns the server that leads a bucket.
func (n *NATS) Leader(bucket string) *Process {
	n.t.Helper()
	stream, err := n.Client().Stream(Context(n.t), "KV_"+bucket)
	check(n.t, err)
	var number int
	_, err = fmt.Sscanf(stream.CachedInfo().Cluster.Leader, "nats%d", &number)
	check(n.t, err)
	return n.Servers[number-1]
}

// selfSigned returns a loopback certificate for both ends of a connection, in PEM.
func selfSigned(t T) (cert, key []byte) {
	private, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	check(t, err)
	template := &x509.Certificate{NotAfter: time.Now().Add(24 * time.Hour), IPAddresses: []net.IP{net.ParseIP(loopback)}}
	cert, err = x509.CreateCertificate(rand.Reader, template, template, private.Public(), private)
	check(t, err)
	key, err = x509.MarshalPKCS8PrivateKey(private)
	check(t, err)
	return pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: cert}), pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: key})
}
