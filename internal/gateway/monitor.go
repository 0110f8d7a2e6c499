package gateway

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"net/netip"
	"sync"
	"syscall"
	"time"

	"github.com/VictoriaMetrics/metrics"

	"example.com/dormouse/internal/packet"
)

const (
	probeTimeout = 3 * time.Second
	probeMemory  = time.Second // so that asking often does not burden the broker
	httpTimeout  = 10 * time.Second
)

// stats are the gateway's metrics. No label holds anything that a device chose.
type stats struct {
	set *metrics.Set

	full, resumed, failed, early, held             *metrics.Counter
	retries, refusedHandshakes, refusedConnections *metrics.Counter
	deferred                                       *metrics.Counter
	refusedMemory, shed                            *metrics.Counter
	reloadFailures                                 *metrics.Counter
}

func (g *Gateway) newStats() stats {
	set := metrics.NewSet()
	counter := func(name string) *metrics.Counter { return set.NewCounter("dormouse_gateway_" + name) }
	gauge := func(name string, read func() int64) {
		set.NewGauge("dormouse_gateway_"+name, func() float64 { return float64(read()) })
	}
	gauge("connections", func() int64 { return int64(len(g.served.list())) })
	gauge(`pending_handshakes{transport="quic"}`, g.quicHandshakes.Load)
	gauge(`pending_handshakes{transport="tls"}`, g.tlsHandshakes.Load)
	g.relay.Uplink = counter(`messages_total{to="broker"}`)
	g.relay.Downlink = counter(`messages_total{to="device"}`)
	g.relay.Missed = counter("missed_messages_total")
	gauge("memory_used_bytes", g.budget.Used)
	gauge("memory_limit_bytes", g.budget.Limit)
	g.relay.Refused = counter("broker_refusals_total")
	g.relay.DialFailures = counter("broker_dial_failures_total")
	return stats{
		set:                set,
		full:               counter(`handshakes_total{result="full"}`),
		resumed:            counter(`handshakes_total{result="resumed"}`),
		failed:             counter(`handshakes_total{result="failed"}`),
		early:              counter(`early_flights_total{verdict="new"}`),
		held:               counter(`early_flights_total{verdict="held"}`),
		retries:            counter("address_validations_total"),
		deferred:           counter(`refused_total{limit="load"}`),
		refusedHandshakes:  counter(`refused_total{limit="handshakes"}`),
		refusedConnections: counter(`refused_total{limit="connections"}`),
		refusedMemory:      counter(`refused_total{limit="memory"}`),
		shed:               counter("shed_total"),
		reloadFailures:     counter("reload_failures_total"),
	}
}

// listenHTTP serves the metrics and the health check until the gateway has stopped.
func (g *Gateway) listenHTTP(ctx context.Context) error {
	addr, err := resolve("--metrics-listen", g.cfg.MetricsListen)
	if err != nil {
		return err
	}
	listener, err := net.Listen("tcp", addr.String())
	if errors.Is(err, syscall.EADDRINUSE) && g.cfg.MetricsMayMove {
		g.cfg.Logger.Warn("metrics take a free port; to choose one, give --metrics-listen", "taken", addr)
		listener, err = net.Listen("tcp", netip.AddrPortFrom(addr.Addr(), 0).String())
	}
	if err != nil {
		return fmt.Errorf("%w; choose another --metrics-listen, or off", err)
	}
	g.metricsAddr = listener.Addr().String()

	mux := http.NewServeMux()
	mux.HandleFunc("GET /metrics", func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Content-Type", "text/plain; version=0.0.4; charset=utf-8")
		g.stats.set.WritePrometheus(w)
		metrics.WriteProcessMetrics(w)
	})
	health := &health{broker: g.broker}
	mux.HandleFunc("GET /healthz", func(w http.ResponseWriter, _ *http.Request) {
		if err := health.check(ctx); err != nil {
			http.Error(w, err.Error(), http.StatusServiceUnavailable)
			return
		}
		fmt.Fprintln(w, "ok")
	})
	server := &http.Server{
		Handler: mux, ReadTimeout: httpTimeout, WriteTimeout: httpTimeout, MaxHeaderBytes: 8 << 10,
		ErrorLog: slog.NewLogLogger(g.cfg.Logger.Handler(), slog.LevelDebug),
	}
	var serving sync.WaitGroup
	serving.Go(func() {
		if err := server.Serve(listener); !errors.Is(err, http.ErrServerClosed) {
			g.cfg.Logger.Error("no longer serving metrics", "error", err)
		}
	})
	g.closers = append(g.closers, func() error {
		defer serving.Wait()
		return server.Close()
	})
	return nil
}

// health remembers whether the broker answered lately.
type health struct {
	broker *upstream

	mu      sync.Mutex
	checked time.Time
	err     error
}

func (h *health) check(ctx context.Context) error {
	if ctx.Err() != nil {
		return errors.New("the gateway is stopping")
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	if time.Since(h.checked) >= probeMemory {
		if h.err = h.probe(ctx); h.err != nil {
			h.err = fmt.Errorf("the broker is not serving: %w", h.err)
		}
		h.checked = time.Now()
	}
	return h.err
}

// probe sends CONNECT, since the kernel answers a dial even for a broker that
// hangs. It has no credentials, so a refusal of those is a sign of life too.
func (h *health) probe(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, probeTimeout)
	defer cancel()
	if b := h.broker.embedded; b != nil {
		if err := b.Check(ctx); err != nil {
			return err
		}
	}
	conn, err := h.broker.dial(ctx)
	if err != nil {
		return err
	}
	context.AfterFunc(ctx, func() { conn.Close() })
	hello := &packet.Connect{Version: packet.V311, ClientID: "dormousehealth" + rand.Text()[:8], CleanStart: true}
	if _, err := conn.Write(hello.Append(nil, packet.V311)); err != nil {
		return err
	}
	answer, err := packet.NewReader(conn, packet.V311, 1<<10).Read()
	if err != nil {
		return fmt.Errorf("no answer to CONNECT: %w", err)
	}
	if connack, ok := answer.(*packet.Connack); !ok || connack.Reason == packet.ServerUnavailable {
		return errors.New("it turns clients away")
	}
	_, _ = conn.Write(new(packet.Disconnect).Append(nil, packet.V311)) // a courtesy
	return nil
}
