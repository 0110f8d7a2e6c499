package sdk

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"runtime"
	"sync"
	"weak"

	"example.com/dormouse/internal/reach"
	"example.com/dormouse/internal/statefile"
	"example.com/dormouse/internal/textfile"
	"example.com/dormouse/session"
)

// Recovery is for a device that nobody visits.
//
//	Outlast bool
//	MaxWait time.Duration
//	Reload  func(*tls.Config) error
//
// With Outlast, a client that a broker has accepted before takes a refusal for a passing
// state. Calls still return [ErrDenied], which is then [ErrStalled] too, but Run and a Duty
// go on. A subscription that the broker once had is kept, and asked for again each hour.
//
// MaxWait is the longest pause between attempts once they have wasted 48 kB, across wakes
// and restarts. The default is 15 minutes. A new urgent message is always worth an attempt.
//
// Reload may change the TLS settings of each attempt. Its error is logged, and the attempt
// goes on. CAFile and the files of [LoadCertificate] are followed without it.
type Recovery = session.Recovery

// origins has how to load each certificate of LoadCertificate again, for as long as it is in use.
var origins sync.Map // of func() (tls.Certificate, error), by weak.Pointer[tls.Certificate]

// LoadCertificate reads a device's certificate and key from PEM files, such as the
// gateway's enroll command writes. A client that is given the result uses a new pair
// from its next connection on, once both files are in place. A program that never
// calls it is spared the code that signs.
func LoadCertificate(certFile, keyFile string) (*tls.Certificate, error) {
	if certFile == "" || keyFile == "" {
		return nil, errors.New("a client certificate and its key go together: give both files")
	}
	pair, current, err := statefile.Follow(func() (tls.Certificate, error) { return textfile.KeyPair(certFile, keyFile) }, certFile, keyFile)
	if err != nil {
		return nil, err
	}
	key := weak.Make(&pair)
	origins.Store(key, current)
	runtime.AddCleanup(&pair, func(key weak.Pointer[tls.Certificate]) { origins.Delete(key) }, key)
	return &pair, nil
}

// followFiles reads the CAs into s, and has each attempt use the files as they are by then.
func (c *Config) followFiles(s *session.Config) (err error) {
	var roots func() (*x509.CertPool, error)
	if path := c.CAFile; path != "" {
		s.TLS.RootCAs, roots, err = statefile.Follow(func() (*x509.CertPool, error) { return textfile.CertPool(path) }, path)
	}
	origin, _ := origins.Load(weak.Make(c.Certificate))
	pair, _ := origin.(func() (tls.Certificate, error))
	own := c.Recovery.Reload
	s.Recovery.Reload = func(t *tls.Config) error {
		var errs [3]error
		if roots != nil {
			t.RootCAs, errs[0] = roots()
		}
		if pair != nil {
			var current tls.Certificate
			current, errs[1] = pair()
			t.Certificates = []tls.Certificate{current}
		}
		if own != nil {
			errs[2] = own(t)
		}
		if c.Certificate != nil {
			reach.Insist(t)
		}
		return errors.Join(errs[:]...)
	}
	return err
}
