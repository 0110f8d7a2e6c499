package relay

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"math"
	"sync"
	"time"

	"example.com/dormouse/internal/packet"
)

var (
	errProtocol = errors.New("protocol error")
	errAlias    = fmt.Errorf("%w: topic alias", errProtocol)
	errOver     = errors.New("nothing more goes to the broker")
	errGone     = errors.New("the device is gone")
)

// A session is one device's connection, from CONNECT to close.
type session struct {
	Peer
	relay    *Relay
	device   DeviceConn
	presence *Presence

	dialect, packs, notes bool

	// These are set before any other goroutine starts.
	log        *slog.Logger
	version    packet.Version
	hasWill    bool
	keepAlive  time.Duration
	maxPacket  int    // bytes that the device takes in one
	assignedID string // the client id, if the gateway chose it
	admission  Admission
	control    *stream
	broker     *brokerWriter

	// These belong to run's goroutine.
	timer    *time.Timer
	answered bool          // the broker has sent CONNACK
	refusal  packet.Reason // in that CONNACK

	wg sync.WaitGroup

	// mu guards the rest, and is never held across a call that can block.
	mu       sync.Mutex
	changed  sync.Cond
	accepted bool // the broker has accepted CONNECT
	leaving  bool // nothing more will go to the broker
	gone     bool // nothing more will go to the device
	stopping bool // the gateway is stopping, and found the device still there
	dropped  bool // the stop has cost the device a packet, so nothing may confirm its arrival
	branched bool // the device has opened a data stream
	finished bool // all that was queued has been written, and no more will be

	fault          packet.Reason // the close code, once the device has been told that it broke the protocol
	allowance      allowance
	authenticating bool // a large AUTH has been let in since the broker's last

	disconnect *packet.Disconnect // the device's, which hangUp passes on
	requests   requests
	routes     routes
	arrivals   arrivals
	missed     map[uint16]bool // the broker's QoS 2 ids whose PUBREL is for the gateway
	unsent     []*stream       // those with packets queued since the last flush
	queued     int             // bytes not yet written, over all streams
	hold       time.Duration   // the length of the flushWithin under way, if any

	refused map[origin][]packet.Reason // for each SUBSCRIBE of which the broker got only a part

	lent             int // of queued, the bytes that are still in the broker's reader
	kept             int // bytes in data streams, their aliases and what they read ahead
	downlink, tables tally
}

func (s *session) run(ctx context.Context) {
	s.closeAfter(connectTimeout, packet.MaximumConnectTime)
	defer func() { s.timer.Stop() }()
	// Until the broker has heard of the device, a stop has nothing to wait for.
	disarm := context.AfterFunc(ctx, func() { s.device.Close(packet.ServerShuttingDown) })
	defer disarm()

	control, err := s.device.Accept()
	if err != nil {
		s.fail(err)
		return
	}
	var slow *slowReader
	s.control, slow = s.newStream(control)
	reader := packet.NewReader(slow, 0, min(maxConnect, s.relay.MaxPacket))
	reader.Notes = s.notes
	reader.SetMeter(&slow.meter)
	connect, err := s.greet(reader)
	if errors.Is(err, packet.ErrVersion) {
		s.refuse(control, packet.V311, packet.UnsupportedVersion)
		return
	} else if err != nil {
		s.fail(err)
		return
	}
	if !s.allowsWill(connect.Will) {
		s.refuse(control, s.version, packet.NotAuthorized)
		return
	}
	reader.Limit = s.relay.MaxPacket

	s.closeAfter(connackTimeout, packet.ServerUnavailable)
	dialCtx, cancel := context.WithTimeout(ctx, dialTimeout)
	conn, err := s.relay.Dial(dialCtx)
	cancel()
	if err != nil {
		s.relay.DialFailures.Inc()
		s.log.Warn("cannot reach the broker", "error", err)
		s.refuse(control, s.version, packet.ServerUnavailable)
		return
	}
	if !disarm() {
		conn.Close()
		return
	}
	trust := s.relay.trust(s.version)
	allowance := trust.allowance()
	s.broker = newBrokerWriter(conn, s.version, allowance > 0)
	s.requests.quota = max(allowance, 1) // the one waits in the writer
	s.broker.hold.Account = s.Account
	s.broker.add(connect)

	release := s.stopWith(ctx)
	s.wg.Go(func() { s.readDevice(slow, reader) })
	if err := s.readBroker(conn); err != nil {
		s.log.Warn("dropping the broker's connection", "error", err)
		s.device.Close(closeReason(err))
	}
	if !s.answered {
		trust.unanswered(s.broker.pipelined.Load())
	}
	conn.Close()
	s.broker.unblock() // only now, so that what waited is not written
	if s.refusal.Failed() {
		s.turnAway(ctx)
	}
	s.finish(ctx)
	release()
	s.wg.Wait()
}

// greet reads up to CONNECT, waits for admission, and returns what to tell the broker.
func (s *session) greet(reader *packet.Reader) (*packet.Connect, error) {
	hello, limit := Hello{User: s.Name, OnHold: s.sayHeld}, uint32(0)
	for {
		p, err := reader.Read()
		if err != nil {
			return nil, err
		}
		switch p := p.(type) {
		case *packet.Note:
			if p.Kind == packet.NoteNumber && hello.Number == 0 {
				hello.Number = p.Value
			} else if p.Kind == packet.NoteTime {
				hello.Time = packet.Some(uint32(p.Value))
			} else if p.Kind == packet.NoteLimit {
				limit = uint32(min(p.Value, math.MaxUint32))
			}
		case *packet.Connect:
			if hello.ClientID = p.ClientID; s.Name == "" && p.Username != nil {
				hello.User = *p.Username
			}
			if s.admission, err = s.device.Admit(hello); err != nil {
				return nil, err
			}
			s.version, s.hasWill, s.keepAlive = p.Version, p.Will != nil, time.Duration(p.KeepAlive)*time.Second
			s.log = s.log.With("client", fmt.Sprintf("%.128s", p.ClientID))
			s.log.Debug("device admitted", "early", s.admission.Early)
			// An alias from the broker would mean nothing on another stream.
			p.Properties.TopicAliasMaximum = 0
			p.Properties.MaximumPacketSize = cmp.Or(p.Properties.MaximumPacketSize, limit) // 3.1.1 leaves it out
			s.lowerPacketSize(&p.Properties)
			s.maxPacket = int(p.Properties.MaximumPacketSize)
			if s.Name != "" {
				err = s.applyName(p)
			}
			return p, err
		default:
			return nil, fmt.Errorf("%w: %v before CONNECT", errProtocol, p.Type())
		}
	}
}

// sayHeld has the device finish the handshake, which it may be putting off.
func (s *session) sayHeld() {
	if s.packs {
		_, _ = s.control.w.Write((&packet.Note{Kind: packet.NoteHeld}).Append(nil, 0)) // if it fails, so does the handshake
	}
}

func (s *session) lowerPacketSize(p *packet.Properties) {
	if limit := uint32(s.relay.MaxPacket); p.MaximumPacketSize == 0 || p.MaximumPacketSize > limit {
		p.MaximumPacketSize = limit
	}
}

// refuse answers CONNECT in the broker's place.
func (s *session) refuse(control io.ReadWriteCloser, v packet.Version, reason packet.Reason) {
	s.closeAfter(lingerTimeout, reason)
	if _, err := control.Write((&packet.Connack{Reason: reason}).Append(nil, v)); err == nil {
		control.Close()
		if s.discard(control) {
			s.closeSoon(reason)
		}
		<-s.device.Done()
	}
	s.device.Close(reason)
}

// finish passes on the broker's last packets. Closing a connection throws away what is
// in transit, so it ends the control stream and leaves the closing to the device.
func (s *session) finish(ctx context.Context) {
	s.mu.Lock()
	s.leaving = true
	reason := packet.ServerUnavailable
	if s.fault.Failed() {
		reason = s.fault
	} else if s.disconnect != nil && !s.dropped {
		reason = packet.Success
	} else if s.stopping {
		reason = packet.ServerShuttingDown
	}
	s.closeAfter(lingerTimeout, reason)
	s.flush()
	for s.queued > 0 && !s.gone {
		s.changed.Wait()
		s.closeAfter(lingerTimeout, reason)
	}
	s.finished = true
	s.changed.Broadcast()
	s.mu.Unlock()

	s.control.w.Close()
	select {
	case <-s.device.Done():
	case <-ctx.Done():
		s.closeAfter(stopLinger, reason)
		<-s.device.Done()
	}
	s.device.Close(reason)
}

// hangUp ends the broker's connection from our side. The cause is what ended the
// connection or its control stream.
func (s *session) hangUp(cause error) {
	s.mu.Lock()
	s.leaving = true
	disconnect := s.disconnect
	if disconnect == nil && (s.stopping || s.dialect && (!s.hasWill || s.device.IsCleanClose(cause))) {
		disconnect = new(packet.Disconnect) // on the device's behalf
	}
	s.changed.Broadcast()
	s.mu.Unlock()
	s.broker.close(disconnect)
}

// closeAfter replaces the session's one deadline.
func (s *session) closeAfter(d time.Duration, reason packet.Reason) {
	if s.timer != nil {
		s.timer.Stop()
	}
	s.timer = time.AfterFunc(d, func() { s.device.Close(reason) })
}

// closeSoon gives the device a moment to read its last packet and close.
func (s *session) closeSoon(reason packet.Reason) {
	select {
	case <-time.After(parting):
	case <-s.device.Done():
	}
	s.device.Close(reason)
}
