// Package flood tests that the gateway's process stays within its memory, and
// serves an ordinary device, while other peers misbehave.
package flood
