package cluster

import (
	"encoding/json"
	"fmt"

	"example.com/dormouse/internal/gateway/devices"
	"example.com/dormouse/internal/gateway/tickets"
)

const valueVersion = 1

type recordValue struct {
	Version int `json:"version"`
	tickets.Record
}

type revocationValue struct {
	Version int `json:"version"`
	devices.Record
}

func encodeRecord(r tickets.Record) []byte {
	data, _ := json.Marshal(recordValue{valueVersion, r}) // it is only numbers
	return data
}

// decodeRecord takes what it cannot read for no record, which admits nothing.
func decodeRecord(data []byte) tickets.Record {
	var v recordValue
	if json.Unmarshal(data, &v) != nil || v.Version != valueVersion {
		return tickets.Record{}
	}
	return v.Record
}

func encodeRevocation(r devices.Record) ([]byte, error) {
	return json.Marshal(revocationValue{valueVersion, devices.Record{Name: r.Name, Key: r.Key, Revoked: r.Revoked}})
}

func decodeRevocation(data []byte) (devices.Record, error) {
	var v revocationValue
	err := json.Unmarshal(data, &v)
	if err == nil && (v.Version != valueVersion || v.Revoked.IsZero()) {
		err = fmt.Errorf("it has version %d, and this gateway reads revocations of version %d", v.Version, valueVersion)
	}
	return v.Record, err
}
