package config

import (
	"bytes"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/pelletier/go-toml/v2"
	"github.com/pelletier/go-toml/v2/unstable"
)

// A value is a TOML value that knows its line, which the library's own decoder
// forgets.
type value struct {
	key      string
	line     int
	kind     unstable.Kind // every table is a Table, and every list an Array
	text     string        // of a scalar
	children []*value      // a table's keys or a list's items, in order
	headed   bool          // a table opened by a [header]
}

func (v *value) child(key string) *value {
	if i := slices.IndexFunc(v.children, func(c *value) bool { return c.key == key }); i >= 0 {
		return v.children[i]
	}
	return nil
}

// A problem is one mistake in the file.
type problem struct {
	line int
	text string
}

// maxFile bounds the work of parsing. It is many times the largest useful file.
const maxFile = 128 << 10

// A document turns text into a tree of values.
type document struct {
	unstable.Parser
	root value
}

// parse returns the top-level table, or the first mistake of syntax.
func parse(text []byte) (*value, *problem) {
	if len(text) > maxFile {
		return nil, &problem{1, "the file is over 128 KiB: is it the right one?"}
	}
	d := document{root: value{line: 1, kind: unstable.Table}}
	d.Reset(text)
	for section := &d.root; d.NextExpression(); {
		var p *problem
		if e := d.Expression(); e.Kind == unstable.KeyValue {
			p = d.assign(section, e)
		} else {
			section, p = d.open(e)
		}
		if p != nil {
			return nil, p
		}
	}
	// The parser checks only the outline. The decoder checks the rest.
	if err := toml.Unmarshal(text, new(map[string]any)); err != nil {
		line := 1
		if e, ok := errors.AsType[*toml.DecodeError](err); ok {
			line, _ = e.Position()
		}
		lines := bytes.Split(text, []byte("\n"))
		line = max(1, min(line, len(lines)))
		return nil, &problem{line, "this is not valid TOML: " + advise(string(lines[line-1]))}
	}
	return &d.root, nil
}

// place finds or makes the value that an expression's dotted key names.
func (d *document) place(v *value, e *unstable.Node) (_ *value, line int) {
	for keys := e.Key(); keys.Next(); {
		line = d.Shape(keys.Node().Raw).Start.Line
		if v.kind == unstable.Invalid {
			v.kind = unstable.Table
		} else if v.kind == unstable.Array && len(v.children) > 0 {
			v = v.children[len(v.children)-1]
		}
		key := string(keys.Node().Data)
		if v.child(key) == nil {
			v.children = append(v.children, &value{key: key, line: line})
		}
		v = v.child(key)
	}
	return v, line
}

// open starts the table that a header names.
func (d *document) open(header *unstable.Node) (*value, *problem) {
	v, line := d.place(&d.root, header)
	switch list := header.Kind == unstable.ArrayTable; {
	case list && (v.kind == unstable.Invalid || v.kind == unstable.Array):
		item := &value{key: v.key, line: line, kind: unstable.Table}
		v.kind, v.children = unstable.Array, append(v.children, item)
		return item, nil
	case !list && (v.kind == unstable.Invalid || v.kind == unstable.Table && !v.headed):
		v.kind, v.headed = unstable.Table, true
		return v, nil
	}
	return nil, &problem{line, fmt.Sprintf("%.40q is already on line %d: join the two, or give each sensor, input, counter and output double brackets", v.key, v.line)}
}

func (d *document) assign(table *value, e *unstable.Node) *problem {
	v, line := d.place(table, e)
	if v.kind != unstable.Invalid {
		return &problem{line, fmt.Sprintf("%.40q is already set on line %d: remove one, or add the missing section header", v.key, v.line)}
	}
	return d.fill(v, e.Value())
}

func (d *document) fill(v *value, n *unstable.Node) (p *problem) {
	if v.kind, v.text = n.Kind, string(n.Data); n.Kind == unstable.InlineTable {
		v.kind = unstable.Table
	}
	for items := n.Children(); p == nil && items.Next(); {
		if v.kind == unstable.Table {
			p = d.assign(v, items.Node())
		} else {
			item := &value{key: v.key, line: v.line}
			v.children = append(v.children, item)
			p = d.fill(item, items.Node())
		}
	}
	return p
}

// advise guesses the fix for a line that is not TOML. The library's message is
// of no use here: it quotes the line, which may hold a password.
func advise(line string) string {
	line = strings.TrimSpace(line)
	_, rest, assigns := strings.Cut(line, "=")
	rest = strings.TrimSpace(rest)
	switch {
	case strings.ContainsAny(line, "“”‘’„«»"):
		return `replace the curly quotes with straight ones (")`
	case strings.ContainsAny(line, "\u00a0\u200b\u202f\ufeff"):
		return "it holds an invisible character, such as a no-break space: type the line again"
	case strings.HasPrefix(line, ";"), strings.HasPrefix(line, "//"):
		return "start a comment with #"
	case strings.HasPrefix(line, "["):
		return "write a header as [broker] or [[sensor]], alone on its line"
	case !assigns:
		return `write key = "value", and check that quotes and brackets above are closed`
	case strings.Contains(rest, `\`):
		return "put text that holds a backslash in single quotes"
	case strings.Count(rest, `"`)%2 == 1:
		return "close the quotes"
	case strings.HasPrefix(rest, "{"):
		return "write a table as { temperature = 0.5, humidity = 2 }"
	case strings.HasPrefix(rest, "["):
		return `write a list as ["one", "two"]`
	}
	return `give one value: text and durations in quotes ("30s"), a number as 0.5 or 0x76, or true or false`
}
