package sdk

import (
	"errors"
	"fmt"

	"example.com/dormouse/persist"
	"example.com/dormouse/session"
)

// Store puts QoS 1 and 2 messages in cfg's state folder, all or none, even while
// another process holds it. It returns once they are on disk, and touches no
// network. One call takes up to 17 MiB. Any error is ErrRefused.
//
// A client that holds the folder sends them within a second if it is awake, and
// otherwise when it next wakes. If none holds it, the next to open it does.
func Store(cfg Config, msgs ...Message) error {
	resolved, err := cfg.resolve()
	if err == nil && cfg.MemoryOnly {
		err = errors.New("MemoryOnly stores nothing: set StateDir")
	}
	if err == nil {
		err = session.Deposit(cfg.StateDir, persist.Options{MaxBytes: cfg.OutboxBytes, DropOldest: cfg.DropOldest}, resolved, msgs...)
	}
	if err != nil {
		return fmt.Errorf("message %w: %w", ErrRefused, err)
	}
	return nil
}
