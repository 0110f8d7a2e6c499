// Package doctor finds out why a device cannot reach its broker, and what to fix.
//
// It runs beside the device's own program, and must not disturb it. It never
// publishes, subscribes, acknowledges or registers a will, logs in under an id
// of its own, and writes nothing to the state folder. That is why it makes its
// own connections: the SDK races the transports that the doctor must tell
// apart, and treats whatever session it is given as its own.
package doctor

import (
	"cmp"
	"context"
	"crypto/tls"
	"fmt"
	"slices"
	"sync"
	"time"

	"example.com/dormouse/internal/clienttls"
	"example.com/dormouse/sdk"
)

// A Verdict is the outcome of one check.
type Verdict string

// The verdicts.
const (
	OK      Verdict = "ok"
	Warning Verdict = "warning" // the device works, but less well or not for long
	Failed  Verdict = "FAILED"
	NotRun  Verdict = "not run" // it does not apply, or needs a check that failed
)

// A Finding is the result of one check. Its Text may quote a server or a file.
type Finding struct {
	Check   string
	Verdict Verdict
	Text    string
}

// A Section holds the findings about one broker URL, or about the state folder.
type Section struct {
	Subject  string
	Findings []Finding
}

// Options are the doctor's own settings.
type Options struct {
	Timeout time.Duration // for each step on the network
	Adapt   bool          // shorten Timeout once the link has shown its speed
	NoLogin bool          // send no CONNECT
}

// A check is the name of a finding yet to be made.
type check string

func (c check) found(v Verdict, format string, args ...any) Finding {
	return Finding{string(c), v, fmt.Sprintf(format, args...)}
}

// Examine checks each of cfg's brokers, all at once, and its state folder. The
// settings must have passed [sdk.Config.Check].
func Examine(ctx context.Context, cfg sdk.Config, o Options) ([]Section, error) {
	secure, err := clientTLS(cfg)
	if err != nil {
		return nil, err
	}
	folder, savedID := examineFolder(ctx, cfg)
	cfg.ClientID = cmp.Or(cfg.ClientID, savedID)

	sections := make([]Section, len(cfg.Brokers))
	var wg sync.WaitGroup
	for i, url := range cfg.Brokers {
		wg.Go(func() { sections[i] = Section{url, newBroker(url, cfg, secure, o).examine(ctx)} })
	}
	wg.Wait()
	return slices.Concat(sections, []Section{folder}), ctx.Err()
}

func clientTLS(cfg sdk.Config) (*tls.Config, error) {
	// The size of the key share decides whether a narrow path passes the handshake.
	c := &tls.Config{CurvePreferences: []tls.CurveID{tls.X25519, tls.CurveP256, tls.CurveP384}}
	return c, clienttls.Apply(c, cfg.CAFile, cfg.Certificate, cfg.PostQuantum)
}
