// Package doctor finds out why a device cannot reach its broker, and what to fix.
//
// It runs beside the device's own program, and must not disturb it. It publishes and
// subscribes only if asked, never registers a will, logs in under an id
// of its own, and writes nothing to the state folder. That is why it takes each
// of package reach's routes itself: the SDK races those that the doctor must tell
// apart, and treats whatever session it is given as its own.
package doctor

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"time"

	"example.com/dormouse/internal/packet"
	"example.com/dormouse/internal/reach"
	"example.com/dormouse/internal/textfile"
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

	Publish, Subscribe string // a topic and a filter to try, if any
}

// Check reports options that cannot work.
func (o Options) Check() error {
	if err := packet.CheckTopic(o.Publish); err != nil && o.Publish != "" {
		return fmt.Errorf("--publish: %w", err)
	} else if err := packet.CheckFilter(o.Subscribe); err != nil && o.Subscribe != "" {
		return fmt.Errorf("--subscribe: %w", err)
	} else if o.NoLogin && o.Publish+o.Subscribe != "" {
		return errors.New("--publish and --subscribe need a login: leave out --no-login")
	}
	return nil
}

// A check is the name of a finding yet to be made.
type check string

func (c check) found(v Verdict, format string, args ...any) Finding {
	return Finding{string(c), v, fmt.Sprintf(format, args...)}
}

// Examine checks each of cfg's brokers, all at once, and its state folder. The
// settings must have passed [sdk.Config.Check].
func Examine(ctx context.Context, cfg sdk.Config, o Options) ([]Section, error) {
	secure := cmp.Or(cfg.TLS.Clone(), new(tls.Config))
	reach.ApplyTLS(secure, cfg.Certificate, cfg.PostQuantum)
	reach.Insist(secure)
	var err error
	if cfg.CAFile != "" {
		secure.RootCAs, err = textfile.CertPool(cfg.CAFile)
	}
	if err != nil {
		return nil, err
	}
	reach.Pin(secure, cfg.Pins)
	folder, savedID := examineFolder(ctx, cfg)
	cfg.ClientID = cmp.Or(cfg.ClientID, savedID)

	sections := make([]Section, len(cfg.Brokers))
	var wg sync.WaitGroup
	for i, url := range cfg.Brokers {
		wg.Go(func() {
			sections[i] = Section{strings.SplitN(url, "?", 2)[0], newBroker(url, cfg, secure, o).examine(ctx)}
		})
	}
	wg.Wait()
	return slices.Concat(sections, []Section{folder}), ctx.Err()
}
