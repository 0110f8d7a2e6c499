package packet

// The limits of one packet's lists, which MQTT leaves open. Decoded, an empty
// user property is six times its size on the wire.
const (
	MaxListed    = 1024    // user properties, subscription ids or filters
	MaxUserBytes = 1 << 20 // in the user properties, as encoded
)

// userProperty adds one to p, if it is within the limits.
func (d *decoder) userProperty(p *Properties) {
	start := d.rest
	d.take(int(d.uint16()))
	d.take(int(d.uint16()))
	d.userBytes += 1 + len(start) - len(d.rest)
	if d.fault == "" && d.keeps(len(p.User) < MaxListed && d.userBytes <= MaxUserBytes, "over 1,024 user properties, or over 1 MiB of them") {
		d.rest = start
		p.User = extend(p.User, d.recent.user, UserProperty{d.text(), d.text()})
	}
}

// keeps returns whether a property fits. One that does not is a fault, unless
// the decoder is lenient.
func (d *decoder) keeps(fits bool, fault string) bool {
	d.requireAs(PacketTooLarge, fits || d.lenient, fault)
	return fits
}

func (d *decoder) roomForFilter(listed int) {
	d.requireAs(PacketTooLarge, listed < MaxListed, "over 1,024 filters")
}

// UserFits reports whether a [Reader] will take all of p's user properties.
func (p *Properties) UserFits() bool {
	user := Properties{User: p.User}
	return len(p.User) <= MaxListed && user.size() <= MaxUserBytes
}
