package walls

import (
	"fmt"
	"go/ast"
	"go/parser"
	"go/token"
	"io/fs"
	"maps"
	"path"
	"slices"
	"strings"
	"testing"
	"testing/fstest"
)

// A rule says what some packages may depend on.
type rule struct {
	packages     string // each must exist
	mayImport    string // besides the standard library
	onlyStandard string // if set, all that they may import of the standard library
	notStandard  string // standard packages that they may not import
	neverUses    string // names in other packages, such as time.Now
	neverNames   string // identifiers, wherever they are declared
	sequential   bool   // no goroutine and no channel
}

// matches reports whether one of the patterns names pkg.
func matches(patterns, pkg string) bool {
	return slices.ContainsFunc(strings.Fields(patterns), func(pattern string) bool {
		root, below := strings.CutSuffix(pattern, "/...")
		return pkg == root || below && strings.HasPrefix(pkg, root+"/")
	})
}

func (r rule) allowsImport(imported string) bool {
	if ours, ok := strings.CutPrefix(imported, module+"/"); ok {
		return matches(r.mayImport, ours)
	}
	if host, _, _ := strings.Cut(imported, "/"); strings.Contains(host, ".") {
		return matches(r.mayImport, imported) || strings.Contains(r.mayImport, otherModules)
	}
	return !matches(r.notStandard, imported) && (r.onlyStandard == "" || matches(r.onlyStandard, imported))
}

// inspect reports each place where a file breaks the rule.
func (r rule) inspect(file *ast.File, report func(at ast.Node, what string)) {
	realName := map[string]string{} // of each import, by its name in this file
	for _, spec := range file.Imports {
		imported := strings.Trim(spec.Path.Value, "\"`")
		if !r.allowsImport(imported) {
			report(spec, "imports "+imported)
		}
		name := path.Base(imported)
		if spec.Name != nil {
			name = spec.Name.Name
		}
		if name == "." && r.neverUses != "" {
			report(spec, "hides its uses of "+imported+" behind a dot import")
		}
		realName[name] = path.Base(imported)
	}
	ast.Inspect(file, func(n ast.Node) bool {
		switch n := n.(type) {
		case *ast.SelectorExpr:
			if x, ok := n.X.(*ast.Ident); ok && matches(r.neverUses, realName[x.Name]+"."+n.Sel.Name) {
				report(n, "uses "+realName[x.Name]+"."+n.Sel.Name)
			}
		case *ast.Ident:
			if matches(r.neverNames, n.Name) {
				report(n, "names "+n.Name)
			}
		}
		if r.sequential && concurrent(n) {
			report(n, "uses a goroutine or a channel")
		}
		return true
	})
}

func concurrent(n ast.Node) bool {
	switch n := n.(type) {
	case *ast.GoStmt, *ast.ChanType, *ast.SendStmt, *ast.SelectStmt:
		return true
	case *ast.UnaryExpr:
		return n.Op == token.ARROW
	}
	return false
}

// parse returns the files of each package in a module, without its tests.
func parse(t *testing.T, root fs.FS, positions *token.FileSet) map[string][]*ast.File {
	t.Helper()
	packages := map[string][]*ast.File{}
	err := fs.WalkDir(root, ".", func(name string, e fs.DirEntry, err error) error {
		switch {
		case err != nil || name == ".":
			return err
		case e.IsDir() && (e.Name() == "testdata" || e.Name()[0] == '.'):
			return fs.SkipDir
		case !strings.HasSuffix(name, ".go") || strings.HasSuffix(name, "_test.go"):
			return nil
		}
		source, err := fs.ReadFile(root, name)
		if err != nil {
			return err
		}
		file, err := parser.ParseFile(positions, name, source, parser.ParseComments|parser.SkipObjectResolution)
		packages[path.Dir(name)] = append(packages[path.Dir(name)], file)
		return err
	})
	if err != nil {
		t.Fatal(err)
	}
	return packages
}

// check lists the ways in which a module breaks the rules and the limits on size.
func check(t *testing.T, root fs.FS, rules []rule) (faults []string) {
	t.Helper()
	fault := func(format string, args ...any) { faults = append(faults, fmt.Sprintf(format, args...)) }
	positions := token.NewFileSet()
	packages := parse(t, root, positions)
	names := slices.Sorted(maps.Keys(packages))

	for _, r := range rules {
		for pattern := range strings.FieldsSeq(r.packages) {
			// A library package must exist itself. Elsewhere, one below it will do.
			wanted := pattern
			if matches(library, strings.TrimSuffix(pattern, "/...")) {
				wanted = strings.TrimSuffix(pattern, "/...")
			}
			if !slices.ContainsFunc(names, func(pkg string) bool { return matches(wanted, pkg) }) {
				fault("%s has a rule, but is missing", wanted)
			}
		}
	}
	for _, pkg := range names {
		i := slices.IndexFunc(rules, func(r rule) bool { return matches(r.packages, pkg) })
		if i < 0 {
			fault("%s has no rule: add one to rules_test.go", pkg)
			continue
		}
		lines := 0
		for _, file := range packages[pkg] {
			rules[i].inspect(file, func(at ast.Node, what string) { fault("%s: %s", positions.Position(at.Pos()), what) })
			if !ast.IsGenerated(file) {
				lines += positions.File(file.Pos()).LineCount()
			}
		}
		if matches(library, pkg) && lines > maxLibraryLines {
			fault("%s has %d lines, over the limit of %d", pkg, lines, maxLibraryLines)
		}
	}
	if entries, err := fs.ReadDir(root, "internal"); err != nil || len(entries) > maxInternalEntries {
		fault("internal has %d entries, and must have 1 to %d", len(entries), maxInternalEntries)
	}
	return faults
}

// smallestModule has an empty package for each that the rules name.
func smallestModule() fstest.MapFS {
	files := fstest.MapFS{}
	for _, r := range rules {
		for pattern := range strings.FieldsSeq(r.packages) {
			files[strings.TrimSuffix(pattern, "/...")+"/doc.go"] = &fstest.MapFile{Data: []byte("package p")}
		}
	}
	return files
}

func TestEachKindOfFaultIsNoticed(t *testing.T) {
	const (
		protocol  = "session/internal/protocol/x.go"
		transport = "session/internal/transport/x.go"
		datagram  = "internal/datagram/x.go"
	)
	ours := func(pkg string) string { return `import "` + module + "/" + pkg + `"` }
	long := strings.Repeat("\n", maxLibraryLines)
	for _, c := range []struct{ file, source, want string }{
		{"session/x.go", `import "github.com/quic-go/quic-go"`, "imports"},
		{protocol, `import "sync"`, "imports sync"},
		{protocol, `import clock "time"; var now = clock.Now`, "uses time.Now"},
		{protocol, `import . "time"`, "dot import"},
		{protocol, ours("persist") + "; var s persist.Store", "uses persist.Store"},
		{protocol, "func f() { go f() }", "goroutine"},
		{protocol, "var c chan int", "channel"},
		{protocol, "func f() { <-ctx.Done() }", "channel"},
		{transport, ours("session/internal/protocol"), "imports"},
		{transport, "var q = p.QoS", "names QoS"},
		{datagram, `import "net"`, "imports net"},
		{datagram, ours("internal/packet"), "imports"},
		{"sensors/chip/x.go", ours("internal/packet"), "imports"},
		{"internal/clock/x_windows.go", ours("persist"), "imports"},
		{"internal/gateway/relay/x.go", ours("sdk"), "imports"},
		{"cmd/dormouse/x.go", ours("internal/lab/testbed"), "imports"},
		{"util/x.go", "", "has no rule"},
		{"persist/x.go", long, "over the limit"},

		{protocol, `import "time"; var deadline time.Time`, ""},
		{"sdk/x_test.go", ours("internal/lab/testbed") + long, ""},
	} {
		files := smallestModule()
		files[c.file] = &fstest.MapFile{Data: []byte("package p; " + c.source)}
		faults := check(t, files, rules)
		if got := strings.Join(faults, "\n"); (got == "") != (c.want == "") || !strings.Contains(got, c.want) {
			t.Errorf("%s with %.60q gives %q, want %q", c.file, c.source, faults, c.want)
		}
	}
}

func TestAMissingPackageIsNoticed(t *testing.T) {
	for name := range smallestModule() {
		files := smallestModule()
		delete(files, name)
		if faults := check(t, files, rules); len(faults) != 1 || !strings.Contains(faults[0], "is missing") {
			t.Errorf("without %s, the faults are %q", name, faults)
		}
	}
}

func TestACrowdedInternalIsNoticed(t *testing.T) {
	files := smallestModule()
	for i := range maxInternalEntries {
		files[fmt.Sprint("internal/extra", i)] = &fstest.MapFile{}
	}
	if faults := check(t, files, rules); len(faults) != 1 || !strings.Contains(faults[0], "entries") {
		t.Errorf("the faults are %q", faults)
	}
}
