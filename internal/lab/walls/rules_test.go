// Package walls holds only tests, which keep the module's packages apart. This
// file has the rules. They apply to the files of every platform and build tag,
// but not to tests.
package walls

import (
	"os"
	"strings"
	"testing"
)

// In these rules, lists are separated by spaces. Our own packages are named from
// the module's root, and "x/..." means x and everything below it.
const (
	module = "example.com/dormouse"

	foundations = "internal/packet/... internal/clock/... internal/textfile internal/statefile internal/reach internal/datagram "
	library     = "sdk/... session/... persist/... sensors/... "
	failure     = "session/internal/failure "
	settings    = "session/internal/settings "

	quic    = "github.com/quic-go/quic-go/... "
	msgpack = "internal/packet/msgpack "
	periph  = "periph.io/x/... "
	unix    = "golang.org/x/sys/unix "
	// otherModules is any package that is neither ours nor standard.
	otherModules = "other-modules "

	maxLibraryLines    = 3000 // in one package, without tests and generated code
	maxInternalEntries = 9
)

// Each package follows the first rule that names it, and must have one. No rule
// but the lab's own, and that of the test double, lets a package import internal/lab.
var rules = []rule{
	{packages: "sdk", mayImport: "session session/fate persist " + foundations},
	{packages: "sdk/websocket sdk/proxy", mayImport: "sdk internal/reach github.com/coder/websocket golang.org/x/net/..."},
	{packages: "sdk/transfer", mayImport: "sdk"},
	{packages: "sdk/sdktest", mayImport: "sdk internal/lab/modelbroker internal/lab/fakedisk " + foundations},
	{packages: "session/fate", mayImport: "persist"},
	{packages: "session", mayImport: "session/... persist " + foundations},
	{
		packages:     "session/internal/lifecycle session/internal/route session/internal/budget session/internal/protocol/...",
		mayImport:    "session/internal/route session/internal/budget session/internal/protocol/... session/fate internal/packet internal/reach internal/clock/backoff persist " + failure + settings,
		onlyStandard: "bytes cmp context errors fmt hash/crc32 iter maps math math/bits math/rand/v2 net/netip slices strings time unicode/utf8",
		neverUses: "time.Now time.Since time.Until time.Sleep time.After time.AfterFunc time.NewTimer time.NewTicker time.Tick " +
			"persist.Store persist.Open persist.Memory reach.Network rand.N rand.IntN rand.Uint64",
		sequential: true,
	},
	{packages: "internal/datagram", mayImport: quic, notStandard: "net", neverNames: "QoS"},
	{packages: "session/internal/transport/...", mayImport: "session/internal/transport/... session/internal/route persist " + failure + settings + foundations + quic + unix, neverNames: "QoS"},
	{packages: settings, mayImport: "internal/packet internal/reach persist"},
	{packages: failure, mayImport: "internal/packet"},
	{packages: "persist/...", mayImport: "persist/internal/... internal/clock internal/statefile " + msgpack},
	{packages: "sensors/...", mayImport: "sensors/... internal/clock " + periph + msgpack + unix},

	{packages: "internal/cmdline", mayImport: "github.com/spf13/pflag"},
	{packages: strings.Replace(foundations, "internal/datagram ", "", 1), mayImport: foundations + unix},
	{packages: "internal/gateway/...", mayImport: "internal/gateway/... " + foundations + otherModules},
	{packages: "cmd/dormouse-gateway/...", mayImport: "internal/gateway/... internal/cmdline " + foundations + otherModules},
	{packages: "cmd/dormouse/...", mayImport: "cmd/dormouse/... internal/cmdline " + library + foundations + otherModules},
	{packages: "examples/...", mayImport: library + periph},
	{packages: "cross/image", mayImport: otherModules}, // a module of its own
	{packages: "cross cross/board/...", mayImport: unix},
	{packages: "internal/lab/...", mayImport: "internal/... " + library + otherModules},
}

func TestTheModuleKeepsToTheRules(t *testing.T) {
	for _, fault := range check(t, os.DirFS("../../.."), rules) {
		t.Error(fault)
	}
}
