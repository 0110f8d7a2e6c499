// Package compat holds what users may rely on from one version to the next.
// It has no code but its checks:
//
//   - The Go API is recorded in api/. make api-check fails on an incompatible
//     change, and make api records additions.
//   - Each stored format has a versioned sample, which a test of its reader
//     opens. samples.sha256 keeps the samples from changing. A new format adds
//     a sample and a line.
//   - flags.txt lists every command's flags. A new flag adds a line. The exit
//     codes are in commands_test.go.
//   - Under the tag full, upgrade_test.go builds an old commit from git's history.
//     It runs each version's client against the other's gateway, and today's
//     commands on the old ones' state folders.
package compat
