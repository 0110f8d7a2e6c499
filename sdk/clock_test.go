package sdk_test

import (
	"crypto/tls"
	"testing"
	"time"

	"example.com/dormouse/internal/gateway"
	"example.com/dormouse/internal/lab/testbed"
	"example.com/dormouse/sdk"
)

const year = 365 * 24 * time.Hour

// at returns the same settings on a board whose clock shows now.
func at(cfg sdk.Config, now time.Time) sdk.Config {
	cfg.TLS = &tls.Config{Time: func() time.Time { return now }}
	return cfg
}

func TestAClockThatIsBehindConnectsAndKeepsTheTicket(t *testing.T) {
	t.Parallel()
	s := gatewaySite(testbed.Gateway(t, gateway.Config{}))
	m := message("n", "x", 1)
	for _, wrong := range []time.Time{time.Unix(0, 0), time.Now().AddDate(0, 0, -7)} {
		wakeOnce(t, at(s.config(t), wrong), m) // first contact
		cfg := s.config(t)
		wakeOnce(t, cfg, m)
		equal(t, "with a ticket", wakeOnce(t, at(cfg, wrong), m), sdk.HandshakeEarly)
	}
}

func TestAClockThatIsAheadIsNamedAndPoisonsNothing(t *testing.T) {
	t.Parallel()
	cfg := gatewaySite(testbed.Gateway(t, gateway.Config{})).config(t)
	m := message("n", "x", 1)
	wakeOnce(t, cfg, m)
	d := open(t, at(cfg, time.Now().Add(200*year)))
	failsWith(t, d.Wake(d.ctx), sdk.ErrDenied, "clock")
	d.close()
	equal(t, "handshake", wakeOnce(t, at(cfg, time.Unix(0, 0)), m), sdk.HandshakeEarly)
}

func TestTheTimeFloorRefusesAnOldCertificateAndYieldsToASetClock(t *testing.T) {
	t.Parallel()
	peer, cfg := scripted(t, testbed.PeerConfig{NoTickets: true})
	serve := func(pki *testbed.PKI, from time.Time) {
		cert := pki.Issue(testbed.CertSpec{Hosts: []string{"127.0.0.1"}, NotBefore: from, NotAfter: from.Add(year)})
		peer.Reconfigure(testbed.PeerConfig{Cert: &cert, NoTickets: true})
	}
	refused := func(text string) {
		d := open(t, at(cfg, time.Unix(0, 0)))
		failsWith(t, d.Wake(d.ctx), sdk.ErrDenied, text)
		d.close()
	}
	cfg.Brokers = []string{"mqtts://" + peer.Addr()} // so that only finished handshakes await the script
	now := time.Date(2030, time.June, 1, 0, 0, 0, 0, time.UTC)

	serve(testbed.NewPKI(t), now.Add(40*year))
	refused("unknown CA")
	serve(peer.PKI, now.Add(20*year)) // the CA's own clock was wrong
	wakeScripted(t, peer, at(cfg, time.Unix(0, 0)))
	serve(peer.PKI, now)
	refused("clock")
	wakeScripted(t, peer, at(cfg, now))
	wakeScripted(t, peer, at(cfg, time.Unix(0, 0)))
}
