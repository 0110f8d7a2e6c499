package cluster

import (
	"crypto/tls"
	"errors"
	"fmt"
	"net/url"
	"strings"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"example.com/dormouse/internal/textfile"
)

// Config says how to reach the store. The zero value means no cluster.
type Config struct {
	URLs              []string // nats://[USER@]HOST[:PORT], or tls://
	PasswordFile      string   // the user's password, or a token if no URL has a user
	CredsFile         string   // NATS's own kind, with a JWT and a seed
	CAFile            string   // empty for the system's roots
	CertFile, KeyFile string
}

// Enabled reports whether there is a cluster.
func (c Config) Enabled() bool { return len(c.URLs) > 0 }

// Check refuses settings that are wrong in themselves.
func (c Config) Check() error {
	_, user, err := c.servers()
	switch {
	case err != nil:
		return err
	case !c.Enabled() && c.PasswordFile+c.CredsFile+c.CAFile+c.CertFile+c.KeyFile != "":
		return errors.New("the --cluster-* flags need --cluster")
	case (c.CertFile == "") != (c.KeyFile == ""):
		return errors.New("--cluster-cert and --cluster-key go together")
	case user != "" && c.PasswordFile == "":
		return errors.New("a user in --cluster needs --cluster-password-file; a token goes in that file, and not in the URL")
	}
	return nil
}

// servers takes the user out of the URLs. Its errors quote none of them, since they
// may hold a password.
func (c Config) servers() (urls []string, user string, err error) {
	for _, text := range c.URLs {
		u, err := url.Parse(text)
		if err != nil || u.Scheme != "nats" && u.Scheme != "tls" || u.Hostname() == "" || u.RequestURI() != "/" {
			return nil, "", errors.New("--cluster must be nats://[USER@]HOST[:PORT] or tls://[USER@]HOST[:PORT], with commas between several")
		}
		if _, has := u.User.Password(); has {
			return nil, "", errors.New("--cluster takes no password, which other users could see: put it in --cluster-password-file")
		}
		if name := u.User.Username(); name != "" && user != "" && name != user {
			return nil, "", errors.New("--cluster names two users; one serves for all its servers")
		} else if name != "" {
			user = name
		}
		urls = append(urls, u.Scheme+"://"+u.Host)
	}
	return urls, user, nil
}

func (c Config) connect(options ...nats.Option) (jetstream.JetStream, error) {
	urls, user, err := c.servers()
	if err != nil {
		return nil, err
	}
	credentials, err := c.credentials(user)
	if err != nil {
		return nil, err
	}
	options = append(options,
		nats.Name("dormouse-gateway"), nats.MaxReconnects(-1), nats.IgnoreAuthErrorAbort(),
		nats.ReconnectWait(syncEvery), nats.ReconnectJitter(probeEvery, probeEvery),
		nats.PingInterval(time.Second), nats.FlusherTimeout(answerTimeout),
		nats.ReconnectBufSize(-1), // a write that was given up must not be sent later
		nats.ErrorHandler(func(*nats.Conn, *nats.Subscription, error) {}), // explain reports them
	)
	conn, err := nats.Connect(strings.Join(urls, ","), append(options, credentials...)...)
	if err != nil {
		return nil, fmt.Errorf("--cluster: %w", err)
	}
	return jetstream.New(conn)
}

func (c Config) credentials(user string) (options []nats.Option, err error) {
	if c.PasswordFile != "" {
		password, err := textfile.Password(c.PasswordFile)
		if err != nil {
			return nil, fmt.Errorf("--cluster-password-file: %w", err)
		}
		if user == "" {
			options = append(options, nats.Token(string(password)))
		} else {
			options = append(options, nats.UserInfo(user, string(password)))
		}
	}
	if c.CredsFile != "" {
		if _, err := textfile.Read(c.CredsFile); err != nil {
			return nil, fmt.Errorf("--cluster-creds: %w", err)
		}
		options = append(options, nats.UserCredentials(c.CredsFile))
	}
	conf := &tls.Config{MinVersion: tls.VersionTLS12}
	if c.CAFile != "" {
		if conf.RootCAs, err = textfile.CertPool(c.CAFile); err != nil {
			return nil, fmt.Errorf("--cluster-cafile: %w", err)
		}
	}
	if c.CertFile != "" {
		pair, err := textfile.KeyPair(c.CertFile, c.KeyFile)
		if err != nil {
			return nil, fmt.Errorf("--cluster-cert and --cluster-key: %w", err)
		}
		conf.Certificates = []tls.Certificate{pair}
	}
	if c.CAFile != "" || c.CertFile != "" {
		options = append(options, nats.Secure(conf))
	}
	return options, nil
}

// explain finds the cause of a failure, since a refusal shows only as a timeout and
// a connection that keeps retrying forgets why.
func (c Config) explain(conn *nats.Conn, err error) error {
	const noMemory jetstream.ErrorCode = 10028
	api, _ := errors.AsType[*jetstream.APIError](err)
	switch {
	case !conn.IsConnected():
		js, err := c.connect()
		if err != nil {
			return fmt.Errorf("%w: check the addresses, the credentials and the CA", err)
		}
		js.Conn().Close()
		return errors.New("not connected yet")
	case errors.Is(err, nats.ErrNoResponders), errors.Is(err, jetstream.ErrJetStreamNotEnabled):
		return fmt.Errorf("%w: JetStream is off, or has no leader", err)
	case api != nil && api.ErrorCode == noMemory:
		return fmt.Errorf("%w: JetStream's max_memory_store must leave over 64 MiB", err)
	case conn.LastError() != nil:
		return fmt.Errorf("%w: %w", err, conn.LastError())
	}
	return err
}
