package cli

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"math"
	"os"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/pflag"

	"example.com/dormouse/cmd/dormouse/internal/connection"
	"example.com/dormouse/internal/cmdline"
	"example.com/dormouse/persist"
	"example.com/dormouse/sdk"
	"example.com/dormouse/session"
)

const (
	passwordVariable  = "DORMOUSE_PASSWORD"
	defaultOutboxSize = 256 << 20
)

// clientFlags are the flags of every command that connects. A command calls
// addClientFlags, then config, then use.
type clientFlags struct {
	*placeFlags
	cfg sdk.Config // the settings that need no translation

	set                                  *pflag.FlagSet
	network                              networkFlags
	passwordFile, version, sessionExpiry string

	will               sdk.Message
	willPayload, birth string

	properties []string
	message    *sdk.Message // takes those of -D publish
	auth       connection.OneStep

	keepAlive              uint16
	outboxSize, maxPacket  cmdline.Size
	persist, debug, report bool
}

func addClientFlags(f *pflag.FlagSet) *clientFlags {
	c := &clientFlags{placeFlags: addPlaceFlags(f), set: f, message: new(sdk.Message), outboxSize: defaultOutboxSize, maxPacket: 4 << 20}
	f.BoolVar(&c.cfg.MemoryOnly, "memory-only", false, "keep no state folder: what is not delivered is lost")
	f.Var(&c.outboxSize, "outbox-size", "limit the outbox to `SIZE`")
	f.BoolVar(&c.cfg.DropOldest, "drop-oldest", false, "when the outbox is full, drop its oldest messages instead of refusing new ones")
	f.Func("budget", `spend at most `+"`SIZE`"+` on the network, as in "4 MB a month, from the 15th"`, func(s string) (err error) {
		c.cfg.Budget, err = connection.ParseBudget(s)
		return err
	})
	c.network.define(f, &c.cfg)
	f.StringVarP(&c.cfg.Username, "username", "u", "", "user `NAME`")
	f.StringVarP(&c.cfg.Password, "pw", "P", "", "`PASSWORD`, which other users can see; prefer --password-file or $"+passwordVariable)
	f.StringVar(&c.passwordFile, "password-file", "", "take the password from the first line of `FILE`, anew for each connection")
	f.StringVarP(&c.version, "protocol-version", "V", "", "MQTT `VERSION`: 5 or 311 (default: 5, then 311 if refused)")
	f.Uint16VarP(&c.keepAlive, "keepalive", "k", 60, "`SECONDS` between MQTT pings; 0 for none; 1800 with a budget")
	f.BoolVarP(&c.persist, "disable-clean-session", "c", false, "have the broker keep the session between runs")
	f.StringVarP(&c.sessionExpiry, "session-expiry-interval", "x", "", "keep the session for `SECONDS`; -1, the default with -c, is for ever")
	f.StringVar(&c.will.Topic, "will-topic", "", "have the broker publish on `TOPIC` if this client vanishes")
	f.StringVar(&c.willPayload, "will-payload", "", "the will's `TEXT`")
	f.Uint8Var(&c.will.QoS, "will-qos", 0, "the will's `QOS`")
	f.BoolVar(&c.will.Retain, "will-retain", false, "retain the will")
	f.StringVar(&c.birth, "birth", "", "publish `TEXT` on every connection, with the will's topic, QoS and retain flag; a clean exit sends no will, so a retained TEXT stays")
	f.StringArrayVarP(&c.properties, propertyFlag, "D", nil, "set an MQTT 5 property, as `COMMAND NAME VALUE`; user-property takes two values; may be repeated")
	f.StringVar((*string)(&c.cfg.EarlyData), "early-data", "auto", "`WHEN` to send MQTT in the first flight: auto (if the server refuses replays), always or never")
	f.BoolVar(&c.cfg.NoCompression, "no-compression", false, "send and receive messages as they are, even with the gateway")
	f.IntVar(&c.cfg.Streams, "streams", 0, "use `N` QUIC streams, up to 16 (default: 9 with the gateway, otherwise 1)")
	f.IntVarP(&c.cfg.MaxInFlight, "max-inflight", "M", 0, "have at most `N` messages unacknowledged (default: as many as the broker allows)")
	f.Var(&c.maxPacket, "max-packet", "limit a message with its topic and properties to `SIZE`, up to 16MiB")
	f.BoolVar(&c.report, "report", false, "describe the connection in one JSON line on standard error")
	f.BoolVarP(&c.debug, "debug", "d", false, "log to standard error")
	f.Bool(quietFlag, false, "print no errors or warnings, unless the command is wrongly typed")
	addMosquittoFlags(f)
	return c
}

// config turns the flags into settings. Any error is one of usage.
func (c *clientFlags) config(std Streams) (sdk.Config, error) {
	if err := cmp.Or(checkMosquittoFlags(c.set), c.setProperties()); err != nil {
		return c.cfg, usagef("%w", err)
	}
	cfg := c.cfg
	cfg.OutboxBytes = int64(c.outboxSize)
	cfg.MaxPacketSize = int(min(c.maxPacket, math.MaxInt32))
	if c.set.Changed("keepalive") {
		cfg.KeepAlive = cmp.Or(time.Duration(c.keepAlive)*time.Second, -1)
	}
	if c.debug {
		cfg.Logger = slog.New(slog.NewTextHandler(std.Err, &slog.HandlerOptions{Level: slog.LevelDebug}))
	}
	for _, set := range []func(*sdk.Config) error{c.setPlace, c.setProtocol, c.setSession, c.setWill, c.network.set, c.setPassword} {
		if err := set(&cfg); err != nil {
			return cfg, usagef("%w", err)
		}
	}
	if err := cfg.Check(); err != nil {
		return cfg, usagef("%w", err)
	} else if cfg.MemoryOnly && cfg.Budget.Bytes > 0 {
		std.warnf("with no state folder, --budget counts only this run: give --state")
	}
	return cfg, nil
}

func (c *clientFlags) setPlace(cfg *sdk.Config) (err error) {
	if cfg.Brokers, err = c.brokerURLs(); err != nil {
		return err
	}
	if !cfg.MemoryOnly {
		cfg.StateDir, err = c.stateDir()
	} else if c.state != "" {
		err = errors.New("give --state or --memory-only, not both")
	}
	cfg.ClientID = c.clientID(cfg.StateDir)
	return err
}

func (c *clientFlags) setProtocol(cfg *sdk.Config) error {
	switch cfg.Version = connection.Versions[c.version]; {
	case c.version == "31", c.version == "mqttv31":
		return errors.New("there is no MQTT 3.1, which 3.1.1 replaced in 2014: leave out -V, or use -V mqttv311")
	case c.version != "" && cfg.Version == 0:
		return fmt.Errorf("-V %q: use 5, 311, mqttv5 or mqttv311", c.version)
	case c.properties != nil && cfg.Version == sdk.MQTT311:
		return errors.New("-D needs MQTT 5: leave out -V")
	case c.properties != nil:
		cfg.Version = sdk.MQTT5
	}
	return nil
}

func (c *clientFlags) setSession(cfg *sdk.Config) error {
	seconds := uint64(math.MaxUint32) // for ever
	switch c.sessionExpiry {
	case "":
		if !c.persist {
			seconds = 0
		}
	case "-1", "∞":
	default:
		var err error
		if seconds, err = strconv.ParseUint(c.sessionExpiry, 10, 32); err != nil {
			return fmt.Errorf("-x %q: give seconds, up to 4294967295, or -1 for ever", c.sessionExpiry)
		}
	}
	if c.sessionExpiry != "" && cfg.Version == sdk.MQTT311 {
		return errors.New("-x needs MQTT 5: under 3.1.1 use -c alone")
	}
	if cfg.CleanSession = seconds == 0 && !c.persist; !cfg.CleanSession {
		cfg.SessionExpiry = time.Duration(max(seconds, 1)) * time.Second // 0 would mean the SDK's default
	}
	return nil
}

func (c *clientFlags) setWill(cfg *sdk.Config) error {
	if c.will.Topic != "" {
		c.will.Payload = []byte(c.willPayload)
		cfg.Will = &c.will
	} else if c.willPayload != "" || c.will.QoS > 0 || c.will.Retain || c.birth != "" {
		return errors.New("a will needs --will-topic, and so does --birth")
	}
	if c.birth != "" {
		cfg.Birth = &sdk.Message{Topic: c.will.Topic, Payload: []byte(c.birth), QoS: c.will.QoS, Retain: c.will.Retain}
	}
	return nil
}

func (c *clientFlags) setPassword(cfg *sdk.Config) error {
	link, _ := c.link() // setPlace has checked it
	cfg.Username, cfg.Password = cmp.Or(cfg.Username, link.username), cmp.Or(cfg.Password, link.password)
	switch {
	case c.passwordFile != "" && cfg.Password != "":
		return errors.New("give -P or --password-file, not both")
	case c.passwordFile != "":
		return connection.SetPasswordFile(cfg, c.passwordFile)
	case cfg.Password == "" && cfg.Username != "":
		cfg.Password = os.Getenv(passwordVariable)
	}
	return nil
}

// warnOfPadding points out a likely slip that no editor shows.
func warnOfPadding(cfg sdk.Config, std Streams) {
	if password := connection.Password(cfg); password != strings.TrimSpace(password) {
		std.warnf("the password starts or ends with a space, which counts: remove it if it is a slip")
	}
}

// reportGuest writes the report of a run that made no connection of its own.
func (c *clientFlags) reportGuest(cfg sdk.Config, std Streams) {
	if c.report {
		s, _ := persist.Inspect(cfg.StateDir) // the run's outcome tells of a failure
		writeReport(std.Err, sdk.Status{ClientID: s.ClientID, Queued: s.Queued, Usage: session.UsageOf(s.Meter)})
	}
}

// use opens a client for work, then closes it and writes the report.
func (c *clientFlags) use(ctx context.Context, cfg sdk.Config, std Streams, work func(*sdk.Client) error) error {
	client, err := sdk.Open(ctx, cfg)
	if errors.Is(err, sdk.ErrLocked) {
		return fmt.Errorf("%w (to run both at once, give each its own --state and -i)", err)
	} else if err != nil {
		return err
	}
	return c.useOpen(client, cfg, std, work)
}

// useOpen is use for a client that is open already.
func (c *clientFlags) useOpen(client *sdk.Client, cfg sdk.Config, std Streams, work func(*sdk.Client) error) error {
	return errors.Join(work(client), c.close(client, cfg, std))
}

// close gives any advice that the last failure calls for, closes the client and writes the report.
func (c *clientFlags) close(client *sdk.Client, cfg sdk.Config, std Streams) error {
	if errors.Is(client.Status().Err, sdk.ErrDenied) {
		warnOfPadding(cfg, std)
	}
	std.warn(connection.SkippedCA(cfg.CAFile, client.Status().Err))
	err := client.Close()
	if c.report {
		writeReport(std.Err, client.Status())
	}
	return err
}
