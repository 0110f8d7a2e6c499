package walls

import (
	"os/exec"
	"strings"
	"testing"
)

// Firmware links only the QUIC and periph modules, what those need, and
// golang.org/x. It pays for HTTP only if it imports WebSockets or proxies.
func TestLibrariesImportOnlyTheirFewModules(t *testing.T) {
	allowed := map[string]bool{
		module: true, "github.com/quic-go/quic-go": true,
		"periph.io/x/conn/v3": true, "periph.io/x/host/v3": true, "github.com/jonboulle/clockwork": true,
	}
	// Of this module's other libraries, each may reach only these.
	reach := map[string]string{"sdk": "session persist", "session": "persist", "persist": "", "sensors": ""}
	folder := func(pkg string) string {
		name, _, _ := strings.Cut(strings.TrimPrefix(pkg, module+"/"), "/")
		return name
	}

	out, err := exec.Command("go", "list", "-e", "-deps", "-f",
		"{{with .Module}}{{.Path}} {{$.ImportPath}} {{join $.Deps \" \"}}{{end}}", module+"/...").Output()
	if err != nil {
		t.Fatal(err)
	}
	moduleOf, deps := map[string]string{}, map[string][]string{}
	for line := range strings.Lines(string(out)) {
		if f := strings.Fields(line); len(f) >= 2 {
			moduleOf[f[1]], deps[f[1]] = f[0], f[2:]
		}
	}
	if len(deps[module+"/sdk"]) == 0 {
		t.Fatal("go list did not describe the SDK")
	}
	for pkg := range deps {
		may, isLibrary := reach[folder(pkg)]
		if !isLibrary {
			continue
		}
		for _, dep := range deps[pkg] {
			m := moduleOf[dep]
			_, library := reach[folder(dep)]
			foreign := m != "" && !allowed[m] && !strings.HasPrefix(m, "golang.org/x/")
			if pkg == module+"/sdk/websocket" {
				foreign = foreign && m != "github.com/coder/websocket"
			} else if dep == "net/http" && pkg != module+"/sdk/proxy" {
				foreign = true
			}
			if foreign || library && folder(dep) != folder(pkg) && !strings.Contains(may, folder(dep)) {
				t.Errorf("%s depends on %s", pkg, dep)
			}
		}
	}
}
