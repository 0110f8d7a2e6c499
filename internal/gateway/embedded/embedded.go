// Package embedded runs NATS inside the gateway as its default MQTT broker.
//
// It speaks MQTT 3.1.1, checks no passwords, and syncs each message to disk
// before acknowledging it. The caller keeps it on loopback.
//
// NATS's own MQTT port takes a password that never leaves this package. Every
// client comes through [Broker.Addr] instead, where a client (client.go) passes its
// packets on. That is where topics and the store's limit are checked, and where
// the gaps in NATS's MQTT are filled, with the help of its JetStream API (store.go).
package embedded

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/netip"
	"strconv"
	"sync"
	"time"

	"github.com/nats-io/nats-server/v2/server"

	"example.com/dormouse/internal/packet"
)

// The defaults of [Config].
const (
	DefaultMaxStore      = 1 << 30
	DefaultSessionExpiry = 30 * 24 * time.Hour
)

const (
	startTimeout = time.Minute      // allows for recovering a large store from a slow disk
	natsTimeout  = 30 * time.Second // for one request, or a CONNECT
	headroom     = 256 << 10        // for the headers that NATS counts as payload
	natsUser     = "gateway"
)

// Config describes a broker.
type Config struct {
	Dir           string
	Listen        netip.AddrPort // its port may be 0
	MaxPacket     int            // bytes
	MaxStore      int64          // bytes
	SessionExpiry time.Duration
	Logger        *slog.Logger
}

// Broker is a running NATS server, and the port before it.
type Broker struct {
	cfg      Config
	listener net.Listener
	nats     *server.Server
	natsAddr string
	password string
	store    *store
	claims   claims

	stop context.CancelFunc
	wg   sync.WaitGroup
}

// Start returns once the broker serves MQTT, with its retained messages loaded.
func Start(cfg Config) (*Broker, error) {
	cfg.MaxStore = cmp.Or(cfg.MaxStore, DefaultMaxStore)
	cfg.SessionExpiry = cmp.Or(cfg.SessionExpiry, DefaultSessionExpiry)
	listener, err := net.Listen("tcp", cfg.Listen.String())
	if err != nil {
		return nil, err
	}
	ctx, stop := context.WithCancel(context.Background())
	b := &Broker{cfg: cfg, listener: listener, password: rand.Text(), stop: stop}
	if err := b.open(ctx); err != nil {
		b.Close()
		return nil, err
	}
	b.wg.Go(func() { b.accept(ctx) })
	b.wg.Go(func() { b.expire(ctx) })
	return b, nil
}

func (b *Broker) open(ctx context.Context) (err error) {
	if err := b.startNATS(); err != nil {
		return err
	}
	if b.store, err = openStore(b.nats, b.cfg); err != nil {
		return err
	}
	// NATS makes its streams, and starts to load retained messages, for its first client.
	if err := b.visit(ctx, ""); err != nil {
		return err
	}
	if err := b.store.awaitRetained(ctx); err != nil {
		return fmt.Errorf("loading retained messages: %w", err)
	}
	if err := b.store.removeOrphans(ctx); err != nil {
		b.cfg.Logger.Warn("the embedded broker cannot tidy its store", "error", err)
	}
	return nil
}

func (b *Broker) startNATS() (err error) {
	opts := &server.Options{
		ServerName:      "dormouse", // stored sessions are filed under it
		DontListen:      true,       // no port for the NATS protocol
		NoSigs:          true,
		JetStream:       true,
		JetStreamLimits: server.JSLimitOpts{DefaultMaxConsumers: -1}, // or all clients share 1,000 filters
		StoreDir:        b.cfg.Dir,
		SyncAlways:      true,
		MaxPayload:      int32(b.cfg.MaxPacket + headroom),
		MaxPending:      max(server.MAX_PENDING_SIZE, 2*int64(b.cfg.MaxPacket+headroom)),
		MQTT: server.MQTTOpts{
			Host: b.cfg.Listen.Addr().String(), Port: server.RANDOM_PORT,
			Username: natsUser, Password: b.password, AuthTimeout: natsTimeout.Seconds(),
			MaxAckPending: sessionWindow, AckWait: natsRepeat, JSAPITimeout: natsTimeout,
		},
	}
	if b.nats, err = server.NewServer(opts); err != nil {
		return err
	}
	fatal := make(chan error, 1)
	b.nats.SetLogger(logger{b.cfg.Logger, fatal}, false, false)
	b.nats.Start()
	select {
	case err := <-fatal:
		return err
	default:
	}
	if !b.nats.ReadyForConnections(startTimeout) {
		return fmt.Errorf("not ready after %v", startTimeout)
	}
	// NATS writes the port that it was given back into its options.
	b.natsAddr = net.JoinHostPort(opts.MQTT.Host, strconv.Itoa(opts.MQTT.Port))
	return nil
}

func (b *Broker) accept(ctx context.Context) {
	for {
		conn, err := b.listener.Accept()
		if errors.Is(err, net.ErrClosed) {
			return
		} else if err != nil {
			b.cfg.Logger.Warn("the embedded broker cannot accept a client", "error", err)
			time.Sleep(100 * time.Millisecond) // for a file descriptor to come free
			continue
		}
		b.wg.Go(func() { b.serve(ctx, conn.(*net.TCPConn)) })
	}
}

// dial sends a CONNECT to NATS itself.
func (b *Broker) dial(hello packet.Connect) (*net.TCPConn, error) {
	conn, err := net.DialTimeout("tcp", b.natsAddr, natsTimeout)
	if err != nil {
		return nil, err
	}
	hello.Username, hello.Password = new(natsUser), []byte(b.password)
	if _, err := conn.Write(hello.Append(nil, packet.V311)); err != nil {
		conn.Close()
		return nil, err
	}
	return conn.(*net.TCPConn), nil
}

// visit connects with a clean session and leaves, so that NATS forgets any session of that id.
func (b *Broker) visit(ctx context.Context, id string) error {
	conn, err := b.dial(packet.Connect{Version: packet.V311, ClientID: id, CleanStart: true})
	if err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(ctx, natsTimeout)
	defer cancel()
	context.AfterFunc(ctx, func() { conn.Close() })
	if _, err := conn.Write(new(packet.Disconnect).Append(nil, packet.V311)); err != nil {
		return err
	}
	r := packet.NewReader(conn, packet.V311, 1<<10)
	answer, _ := r.Read()
	if connack, ok := answer.(*packet.Connack); !ok || connack.Reason.Failed() {
		return errors.New("NATS cannot store a session: see the log, and check the disk")
	}
	_, _ = r.Read() // returns when NATS has closed
	return nil
}

// Addr returns the address on which the broker serves MQTT.
func (b *Broker) Addr() string { return b.listener.Addr().String() }

// Check reports why the broker cannot store a message now.
func (b *Broker) Check(ctx context.Context) error { return b.store.check(ctx) }

// Close stops the broker and waits for it.
func (b *Broker) Close() {
	b.listener.Close()
	if b.store != nil {
		b.store.conn.Close()
	}
	if b.nats != nil {
		b.nats.Shutdown()
		b.nats.WaitForShutdown()
	}
	b.stop()
	b.wg.Wait()
}
