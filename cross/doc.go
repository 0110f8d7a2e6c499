// Package cross holds what takes Dormouse to a board or a server: the systemd
// units, the Debian packaging, the container image and the sample configuration.
// It has no code. Its tests, under the tag full, check what "make package"
// builds, as a user would get it.
package cross
