// Package embedded runs NATS inside the gateway as its default MQTT broker.
//
// It speaks MQTT 3.1.1, checks no passwords, and syncs each message to disk
// before acknowledging it. The caller keeps it on loopback.
package embedded

import (
	"context"
	"fmt"
	"log/slog"
	"net"
	"net/netip"
	"regexp"
	"strconv"
	"time"

	"github.com/nats-io/nats-server/v2/server"
)

// startTimeout allows for recovering a large store from a slow disk.
const startTimeout = time.Minute

// Broker is a running NATS server.
type Broker struct {
	nats *server.Server
	addr string
}

// Start serves MQTT on listen, whose port may be 0, and keeps its data under dir.
func Start(dir string, listen netip.AddrPort, maxPacket int, log *slog.Logger) (*Broker, error) {
	// NATS reports a taken port only as text in its log, so try the port first.
	probe, err := net.Listen("tcp", listen.String())
	if err != nil {
		return nil, err
	}
	if err := probe.Close(); err != nil {
		return nil, err
	}
	opts := &server.Options{
		ServerName: "dormouse", // stored sessions are filed under it
		DontListen: true,       // no port for the NATS protocol
		NoSigs:     true,
		JetStream:  true,
		StoreDir:   dir,
		SyncAlways: true,
		MaxPayload: int32(maxPacket),
		MaxPending: max(server.MAX_PENDING_SIZE, 2*int64(maxPacket)),
		MQTT:       server.MQTTOpts{Host: listen.Addr().String(), Port: int(listen.Port())},
	}
	if listen.Port() == 0 {
		opts.MQTT.Port = server.RANDOM_PORT
	}
	nats, err := server.NewServer(opts)
	if err != nil {
		return nil, err
	}
	fatal := make(chan error, 1)
	nats.SetLogger(logger{log, fatal}, false, false)
	b := &Broker{nats: nats}

	nats.Start()
	select {
	case err = <-fatal:
	default:
		if !nats.ReadyForConnections(startTimeout) {
			err = fmt.Errorf("not ready after %v", startTimeout)
		}
	}
	if err != nil {
		b.Close()
		return nil, err
	}
	// NATS writes the port that it was given back into its options.
	b.addr = net.JoinHostPort(opts.MQTT.Host, strconv.Itoa(opts.MQTT.Port))
	return b, nil
}

// Addr returns the address on which the broker serves MQTT.
func (b *Broker) Addr() string { return b.addr }

// Close stops the broker and waits for it.
func (b *Broker) Close() {
	b.nats.Shutdown()
	b.nats.WaitForShutdown()
}

// routine matches what NATS says of our own settings, and of each device that
// tries MQTT 5 before 3.1.1.
var routine = regexp.MustCompile(`^Maximum payloads over |unacceptable protocol version of 5$`)

// logger passes the log of NATS to slog, and its first fatal error to Start.
type logger struct {
	log   *slog.Logger
	fatal chan<- error
}

func (l logger) Tracef(string, ...any)           {}
func (l logger) Debugf(string, ...any)           {}
func (l logger) Noticef(format string, v ...any) { l.print(slog.LevelDebug, format, v) }
func (l logger) Warnf(format string, v ...any)   { l.print(slog.LevelWarn, format, v) }

// Errorf logs at Info: NATS calls it for what clients do.
func (l logger) Errorf(format string, v ...any) { l.print(slog.LevelInfo, format, v) }

func (l logger) Fatalf(format string, v ...any) {
	l.print(slog.LevelError, format, v)
	select {
	case l.fatal <- fmt.Errorf(format, v...):
	default:
	}
}

func (l logger) print(level slog.Level, format string, v []any) {
	says := fmt.Sprintf(format, v...)
	if routine.MatchString(says) {
		level = slog.LevelDebug
	}
	l.log.Log(context.Background(), level, "embedded broker", "says", fmt.Sprintf("%.512s", says))
}
