package testlink

import (
	"context"
	"encoding/hex"
	"fmt"
	"net"
	"net/netip"
	"os"
	"os/exec"
	"strconv"
	"strings"
	"sync"
	"time"
)

// interfaceName is the TUN device's name in both namespaces.
const interfaceName = "link0"

// sysctls make a namespace say only what its programs cause it to, and make each
// connection's cost independent of those before it.
var sysctls = [][2]string{
	{"ipv4/ip_forward", "0"},
	{"ipv4/icmp_ratelimit", "0"},
	{"ipv4/tcp_no_metrics_save", "1"},
	{"ipv6/icmp/ratelimit", "0"},
	{"ipv6/conf/" + interfaceName + "/router_solicitations", "0"},
	{"ipv6/conf/" + interfaceName + "/addr_gen_mode", "1"}, // no link-local address
}

// A Namespace is one end of a [Link]. It has a loopback of its own, and sends
// everything else across the link.
type Namespace struct {
	handle *os.File
	tun    *os.File
	subnet byte

	mu   sync.Mutex
	host byte // the last byte of its addresses
}

func newNamespace(subnet byte, mtu int) (*Namespace, error) {
	handle, err := unshare()
	if err != nil {
		return nil, fmt.Errorf("make a network namespace, which needs Linux and root: %w", err)
	}
	n := &Namespace{handle: handle, subnet: subnet, host: 1}
	if err := n.configure(mtu); err != nil {
		n.close()
		return nil, err
	}
	return n, nil
}

func (n *Namespace) configure(mtu int) error {
	err := n.Do(func() (err error) {
		if n.tun, err = openTUN(interfaceName); err != nil {
			return err
		}
		for _, s := range sysctls {
			if err := os.WriteFile("/proc/sys/net/"+s[0], []byte(s[1]), 0); err != nil {
				return err
			}
		}
		return nil
	})
	if err != nil {
		return err
	}
	err = n.ip(
		"link set lo up",
		fmt.Sprintf("link set %s mtu %d txqueuelen %d multicast off up", interfaceName, mtu, wireLength),
		n.addressCommands("add", n.host),
		"route add 0.0.0.0/0 dev "+interfaceName,
		"route add ::/0 dev "+interfaceName,
	)
	if err != nil {
		return err
	}
	return n.Do(n.awaitIPv6)
}

// awaitIPv6 waits for the route that delivers packets to the IPv6 address, which
// the kernel adds in the background even without duplicate address detection.
func (n *Namespace) awaitIPv6() error {
	const limit = 10 * time.Second
	address := hex.EncodeToString(n.IPv6().AsSlice())
	for start := time.Now(); time.Since(start) < limit; time.Sleep(time.Millisecond) {
		routes, err := os.ReadFile("/proc/thread-self/net/ipv6_route")
		if err != nil {
			return err
		}
		for line := range strings.Lines(string(routes)) {
			const flagsField, localFlag = 8, 1 << 31
			fields := strings.Fields(line)
			if flags, _ := strconv.ParseUint(fields[flagsField], 16, 32); fields[0] == address && flags&localFlag != 0 {
				return nil
			}
		}
	}
	return fmt.Errorf("%v has no local route after %v", n.IPv6(), limit)
}

// IPv4 returns the namespace's present IPv4 address.
func (n *Namespace) IPv4() netip.Addr {
	n.mu.Lock()
	defer n.mu.Unlock()
	v4, _ := addresses(n.subnet, n.host)
	return v4
}

// IPv6 returns the namespace's present IPv6 address.
func (n *Namespace) IPv6() netip.Addr {
	n.mu.Lock()
	defer n.mu.Unlock()
	_, v6 := addresses(n.subnet, n.host)
	return v6
}

// Move replaces both addresses with new ones, as a change of network does.
// Packets for the old ones still cross the link, and are ignored on arrival.
func (n *Namespace) Move() error {
	n.mu.Lock()
	defer n.mu.Unlock()
	next := n.host%254 + 1
	// Adding first keeps the routes, which go with an interface's last address.
	if err := n.ip(n.addressCommands("add", next), n.addressCommands("del", n.host)); err != nil {
		return err
	}
	n.host = next
	return nil
}

// Do runs f, on the calling goroutine, inside the namespace. The sockets that f
// opens and the processes that it starts stay there. Other goroutines, even
// those that f starts, are outside.
func (n *Namespace) Do(f func() error) error { return within(n.handle, f) }

// Start starts cmd inside the namespace.
func (n *Namespace) Start(cmd *exec.Cmd) error { return n.Do(cmd.Start) }

// Dial connects from inside the namespace. The address is an IP address and a
// port, since a name would be resolved, and perhaps dialled, from outside.
func (n *Namespace) Dial(ctx context.Context, network, address string) (conn net.Conn, err error) {
	if _, err := netip.ParseAddrPort(address); err != nil {
		return nil, fmt.Errorf("testlink: %q is not an IP address and port: %w", address, err)
	}
	err = n.Do(func() error {
		conn, err = new(net.Dialer).DialContext(ctx, network, address)
		return err
	})
	return conn, err
}

// Listen is [net.Listen] inside the namespace.
func (n *Namespace) Listen(network, address string) (listener net.Listener, err error) {
	err = n.Do(func() error {
		listener, err = net.Listen(network, address)
		return err
	})
	return listener, err
}

// ListenPacket is [net.ListenPacket] inside the namespace.
func (n *Namespace) ListenPacket(network, address string) (conn net.PacketConn, err error) {
	err = n.Do(func() error {
		conn, err = net.ListenPacket(network, address)
		return err
	})
	return conn, err
}

func (n *Namespace) addressCommands(verb string, host byte) string {
	v4, v6 := addresses(n.subnet, host)
	return fmt.Sprintf("address %[1]s %[2]s/32 dev %[4]s\naddress %[1]s %[3]s/128 dev %[4]s nodad", verb, v4, v6, interfaceName)
}

func (n *Namespace) ip(commands ...string) error {
	return n.Do(func() error {
		cmd := exec.Command("ip", "-batch", "-")
		cmd.Stdin = strings.NewReader(strings.Join(commands, "\n") + "\n")
		if out, err := cmd.CombinedOutput(); err != nil {
			return fmt.Errorf("run ip, from the iproute2 package: %w: %s", err, out)
		}
		return nil
	})
}

func (n *Namespace) close() {
	n.tun.Close()
	n.handle.Close()
}
