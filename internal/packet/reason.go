package packet

import "fmt"

// Reason is an MQTT 5 reason code (section 2.4).
type Reason uint8

// The reason codes.
const (
	Success                    Reason = 0x00
	DisconnectWithWill         Reason = 0x04
	NoMatchingSubscribers      Reason = 0x10
	NoSubscriptionExisted      Reason = 0x11
	ContinueAuthentication     Reason = 0x18
	Reauthenticate             Reason = 0x19
	UnspecifiedError           Reason = 0x80
	MalformedPacket            Reason = 0x81
	ProtocolError              Reason = 0x82
	ImplementationError        Reason = 0x83
	UnsupportedVersion         Reason = 0x84
	ClientIDInvalid            Reason = 0x85
	BadCredentials             Reason = 0x86
	NotAuthorized              Reason = 0x87
	ServerUnavailable          Reason = 0x88
	ServerBusy                 Reason = 0x89
	Banned                     Reason = 0x8A
	ServerShuttingDown         Reason = 0x8B
	BadAuthMethod              Reason = 0x8C
	KeepAliveTimeout           Reason = 0x8D
	SessionTakenOver           Reason = 0x8E
	FilterInvalid              Reason = 0x8F
	TopicInvalid               Reason = 0x90
	PacketIDInUse              Reason = 0x91
	PacketIDNotFound           Reason = 0x92
	ReceiveMaximumExceeded     Reason = 0x93
	TopicAliasInvalid          Reason = 0x94
	PacketTooLarge             Reason = 0x95
	RateTooHigh                Reason = 0x96
	QuotaExceeded              Reason = 0x97
	AdministrativeAction       Reason = 0x98
	PayloadFormatInvalid       Reason = 0x99
	RetainUnsupported          Reason = 0x9A
	QoSUnsupported             Reason = 0x9B
	UseAnotherServer           Reason = 0x9C
	ServerMoved                Reason = 0x9D
	SharedUnsupported          Reason = 0x9E
	ConnectionRateExceeded     Reason = 0x9F
	MaximumConnectTime         Reason = 0xA0
	SubscriptionIDsUnsupported Reason = 0xA1
	WildcardsUnsupported       Reason = 0xA2
)

// Failed reports whether r is an error.
func (r Reason) Failed() bool { return r >= UnspecifiedError }

func (r Reason) String() string { return fmt.Sprintf("0x%02X", uint8(r)) }
