// Package chiptest stands in for absent chips in the drivers' tests. It plays a
// script of bus transactions in fake time, and fails the test if the driver
// departs from it or does not wait as long as the datasheet asks.
package chiptest

import (
	"bytes"
	"encoding/hex"
	"errors"
	"strings"
	"testing"
	"time"

	"periph.io/x/conn/v3/physic"
)

// A Script lists transactions, with their bytes in hex:
//
//	"F4 25"           the driver writes
//	"> 66 66"         it reads
//	"D0 > 60"         it does both
//	"+9ms F3 > 00"    no sooner than this after the transaction before
//	"30 93 !"         the chip does not answer
type Script []string

// ErrNoAnswer is what the bus returns when the chip does not answer.
var ErrNoAnswer = errors.New("remote I/O error")

// Bus is an i2c.Bus with one scripted chip. It has no lock, so the race
// detector sees a driver that does not take turns.
type Bus struct {
	t       *testing.T
	address uint16
	script  Script
	then    time.Time
	before  func()             // if set, runs ahead of each transaction
	astray  func([]byte) error // if set, takes the transactions that the script lacks
	written []byte             // by the latest transaction
}

func (b *Bus) String() string { return "i2c-test" }

// SetSpeed refuses, since the speed is not a driver's to choose.
func (b *Bus) SetSpeed(physic.Frequency) error { return errors.ErrUnsupported }

// Tx plays the next transaction.
func (b *Bus) Tx(address uint16, w, r []byte) error {
	if address != b.address {
		return ErrNoAnswer
	}
	if b.before != nil {
		b.before()
	}
	waited := time.Since(b.then)
	b.then, b.written = time.Now(), bytes.Clone(w)

	if len(b.script) > 0 {
		s := b.parse(b.script[0])
		if bytes.Equal(w, s.write) && (s.silent || len(r) == len(s.reply)) {
			if waited < s.wait && b.astray == nil {
				b.t.Errorf("%q came after only %s", b.script[0], waited)
			}
			b.script = b.script[1:]
			if s.silent {
				return ErrNoAnswer
			}
			copy(r, s.reply)
			return nil
		}
	}
	if b.astray != nil {
		return b.astray(r)
	}
	b.t.Errorf("the driver wrote [% X] and read %d bytes, with %q still to come", w, len(r), b.script)
	return ErrNoAnswer
}

type step struct {
	wait         time.Duration
	write, reply []byte
	silent       bool
}

func (b *Bus) parse(line string) (s step) {
	if timed, ok := strings.CutPrefix(line, "+"); ok {
		var word string
		var err error
		word, line, _ = strings.Cut(timed, " ")
		if s.wait, err = time.ParseDuration(word); err != nil {
			b.t.Error(err)
		}
	}
	line, s.silent = strings.CutSuffix(line, "!")
	write, reply, _ := strings.Cut(line, ">")
	s.write, s.reply = Hex(b.t, write), Hex(b.t, reply)
	return s
}

// Hex returns the bytes in a text such as "BE EF".
func Hex(t *testing.T, text string) []byte {
	t.Helper()
	b, err := hex.DecodeString(strings.ReplaceAll(text, " ", ""))
	if err != nil {
		t.Errorf("%q: %v", text, err)
	}
	return b
}
