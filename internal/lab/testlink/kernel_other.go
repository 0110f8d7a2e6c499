//go:build !linux

package testlink

import (
	"errors"
	"os"
	"time"
)

// Only Linux has network namespaces, so elsewhere [New] fails.

func unshare() (*os.File, error)          { return nil, errors.ErrUnsupported }
func within(*os.File, func() error) error { return errors.ErrUnsupported }
func openTUN(string) (*os.File, error)    { return nil, errors.ErrUnsupported }

type alarm struct{}

func newAlarm() (*alarm, error)           { return nil, errors.ErrUnsupported }
func (*alarm) sleepUntil(time.Time) error { return errors.ErrUnsupported }
func (*alarm) close()                     {}
