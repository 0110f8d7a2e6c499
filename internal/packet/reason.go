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

// String returns the reason in words, or in hexadecimal if MQTT has none for it.
func (r Reason) String() string {
	if int(r) < len(reasonWords) && reasonWords[r] != "" {
		return reasonWords[r]
	}
	return fmt.Sprintf("0x%02X", uint8(r))
}

var reasonWords = [...]string{
	Success:                    "success",
	DisconnectWithWill:         "disconnect with will",
	NoMatchingSubscribers:      "no matching subscribers",
	NoSubscriptionExisted:      "no subscription existed",
	ContinueAuthentication:     "continue authentication",
	Reauthenticate:             "reauthenticate",
	UnspecifiedError:           "unspecified error",
	MalformedPacket:            "malformed packet",
	ProtocolError:              "protocol error",
	ImplementationError:        "implementation-specific error",
	UnsupportedVersion:         "unsupported protocol version",
	ClientIDInvalid:            "client id not valid",
	BadCredentials:             "bad user name or password",
	NotAuthorized:              "not authorized",
	ServerUnavailable:          "server unavailable",
	ServerBusy:                 "server busy",
	Banned:                     "banned",
	ServerShuttingDown:         "server shutting down",
	BadAuthMethod:              "bad authentication method",
	KeepAliveTimeout:           "keep-alive timeout",
	SessionTakenOver:           "session taken over",
	FilterInvalid:              "topic filter not valid",
	TopicInvalid:               "topic not valid",
	PacketIDInUse:              "packet id in use",
	PacketIDNotFound:           "packet id not found",
	ReceiveMaximumExceeded:     "receive maximum exceeded",
	TopicAliasInvalid:          "topic alias not valid",
	PacketTooLarge:             "packet too large",
	RateTooHigh:                "message rate too high",
	QuotaExceeded:              "quota exceeded",
	AdministrativeAction:       "administrative action",
	PayloadFormatInvalid:       "payload format not valid",
	RetainUnsupported:          "retain not supported",
	QoSUnsupported:             "QoS not supported",
	UseAnotherServer:           "use another server",
	ServerMoved:                "server moved",
	SharedUnsupported:          "shared subscriptions not supported",
	ConnectionRateExceeded:     "connection rate exceeded",
	MaximumConnectTime:         "maximum connect time reached",
	SubscriptionIDsUnsupported: "subscription ids not supported",
	WildcardsUnsupported:       "wildcards not supported",
}

// returnCodes gives the reason for each CONNACK return code of 3.1.1.
var returnCodes = [...]Reason{Success, UnsupportedVersion, ClientIDInvalid, ServerUnavailable, BadCredentials, NotAuthorized}

// returnCode returns the CONNACK return code of 3.1.1 that is nearest to r.
func (r Reason) returnCode() byte {
	switch r {
	case Success:
		return 0
	case UnsupportedVersion:
		return 1
	case ClientIDInvalid:
		return 2
	case BadCredentials:
		return 4
	case NotAuthorized, Banned, BadAuthMethod:
		return 5
	default:
		return 3
	}
}
