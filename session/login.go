package session

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"sync"
	"time"

	"example.com/dormouse/internal/packet"
	"example.com/dormouse/session/internal/failure"
	"example.com/dormouse/session/internal/lifecycle"
	"example.com/dormouse/session/internal/protocol"
)

// Credentials are what one connection logs in with.
type Credentials struct{ Username, Password string }

// An Authenticator is the client's side of MQTT 5's enhanced authentication, such as
// SCRAM. Its methods are never called at the same time, and must heed their context.
type Authenticator interface {
	// Start begins an exchange, in place of any that is unfinished. It returns the
	// name of the method, always the same, and any data to open with.
	Start(ctx context.Context) (method string, data []byte, err error)
	// Next takes the broker's data. If more is set, that is a challenge and Next
	// returns the answer. If not, the broker is satisfied, and an error says that
	// the client is not: it then sends nothing, and leaves.
	Next(ctx context.Context, data []byte, more bool) ([]byte, error)
}

// loginTimeout bounds each call of the program's code.
const loginTimeout = 30 * time.Second

// A login runs the program's part in logging in. It is never called on the loop.
type login struct {
	cfg      *Config
	mu       sync.Mutex // around the authenticator
	renewing sync.Mutex // held by Reauthenticate
}

// next returns what the next connection is to log in with.
func (l *login) next(ctx context.Context) (p packet.Login, err error) {
	p.Username, p.Password = l.cfg.Username, l.cfg.Password
	if l.cfg.Credentials != nil {
		ctx, cancel := context.WithTimeout(ctx, loginTimeout)
		defer cancel()
		c, err := l.cfg.Credentials(ctx)
		if err != nil {
			return p, fmt.Errorf("no credentials to connect with: %w", err)
		}
		p.Username, p.Password = cmp.Or(c.Username, p.Username), c.Password
		if err := checkCredentials(p.Username, p.Password); err != nil {
			return p, failure.Denied(err)
		}
	}
	if l.cfg.Authenticator != nil {
		p.AuthMethod, p.AuthData, err = l.start(ctx)
	}
	return p, err
}

func checkCredentials(username, password string) error {
	switch err := packet.CheckString(username); {
	case err != nil:
		return fmt.Errorf("user name: %w", err)
	case len(password) > math.MaxUint16:
		return errors.New("the password is over 65535 bytes")
	case password != "" && username == "":
		return errors.New("a password needs a user name")
	}
	return nil
}

func (l *login) start(ctx context.Context) (method string, data []byte, err error) {
	data, err = l.step(ctx, func(ctx context.Context) (data []byte, err error) {
		method, data, err = l.cfg.Authenticator.Start(ctx)
		return data, err
	})
	if err == nil && (method == "" || packet.CheckString(method) != nil) {
		err = failure.Denied(fmt.Errorf("authentication method %.40q: give its name, such as SCRAM-SHA-256", method))
	}
	return method, data, err
}

func (l *login) step(ctx context.Context, f func(context.Context) ([]byte, error)) ([]byte, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	ctx, cancel := context.WithTimeout(ctx, loginTimeout)
	defer cancel()
	data, err := f(ctx)
	if err != nil { // only ErrDenied is passed on, or io.EOF would be taken for the connection's
		quoted := errors.New("authentication: " + err.Error())
		if errors.Is(err, ErrDenied) {
			quoted = failure.Denied(quoted)
		}
		return nil, quoted
	} else if len(data) > math.MaxUint16 {
		return nil, failure.Denied(errors.New("the authentication data is over 65535 bytes"))
	}
	return data, nil
}

// screen shows the authenticator the broker's part of an exchange. It replaces a
// challenge by its answer, which the machine then sends.
func (l *login) screen(ctx context.Context, p packet.Packet) (err error) {
	var reason packet.Reason
	var properties *packet.Properties
	switch p := p.(type) {
	case *packet.Auth:
		reason, properties = p.Reason, &p.Properties
	case *packet.Connack:
		reason, properties = p.Reason, &p.Properties
	}
	if properties == nil || reason.Failed() || l.cfg.Authenticator == nil {
		return nil
	}
	more := reason != packet.Success
	properties.AuthData, err = l.step(ctx, func(ctx context.Context) ([]byte, error) {
		return l.cfg.Authenticator.Next(ctx, properties.AuthData, more)
	})
	if err != nil && !more {
		return failure.Denied(err)
	}
	return err
}

// Reauthenticate runs the authenticator again on the current connection, if there is one.
func (s *Session) Reauthenticate(ctx context.Context) error {
	if s.cfg.Authenticator == nil {
		return errors.New("re-authentication needs an Authenticator")
	}
	if !s.login.renewing.TryLock() {
		return protocol.ErrReauthenticating
	}
	defer s.login.renewing.Unlock()
	// Starting the authenticator would spoil an exchange that is under way.
	before := s.Status()
	err := s.await(ctx, func(c *lifecycle.Call) { s.life.Await(c, nil, s.life.Protocol.MayReauthenticate()) })
	if before.State != Awake {
		return nil // the next connection starts afresh
	} else if err != nil {
		return err
	}
	_, data, err := s.login.start(ctx)
	if err != nil {
		return err
	}
	return s.await(ctx, func(c *lifecycle.Call) {
		var answer protocol.Pending
		if now := s.view.read(); now.State == Awake && now.Connections == before.Connections {
			answer = s.life.Protocol.Reauthenticate(data)
		}
		s.life.Await(c, answer, nil)
	})
}
