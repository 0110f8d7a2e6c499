// Package manual holds only tests, which check the project's Markdown files.
package manual

import (
	"io/fs"
	"os"
	"path"
	"regexp"
	"slices"
	"strings"
	"testing"
	"testing/fstest"
)

var (
	codeBlock   = regexp.MustCompile("(?ms)^```.*?^```")
	codeSpan    = regexp.MustCompile("`[^`]*`")
	link        = regexp.MustCompile(`\]\(([^)\s]+)\)`)
	heading     = regexp.MustCompile(`(?m)^#+ (.*)$`)
	punctuation = regexp.MustCompile(`[^\pL\pN _-]`)
)

func TestEveryRelativeLinkLeadsSomewhere(t *testing.T) {
	project := os.DirFS("../../..")
	for _, pattern := range []string{"*.md", "docs/*.md", "examples/*.md"} {
		pages, err := fs.Glob(project, pattern)
		if err != nil || len(pages) == 0 {
			t.Fatalf("no page matches %s: %v", pattern, err)
		}
		for _, page := range pages {
			for _, target := range brokenLinks(t, project, page) {
				t.Errorf("%s links to %s, which does not exist", page, target)
			}
		}
	}
}

func TestMissingFilesAndHeadingsAreNoticed(t *testing.T) {
	files := fstest.MapFS{
		"top.md": {Data: []byte("# The `node's` files\n```sh\n# comment\n```\n")},
		"docs/page.md": {Data: []byte("# Here\n[a](#here) [b](../top.md#the-nodes-files) [c](https://example.com) `f[T](x)`\n" +
			"[d](top.md) [e](#there) [f](../top.md#comment)\n")},
	}
	want := []string{"top.md", "#there", "../top.md#comment"}
	if got := brokenLinks(t, files, "docs/page.md"); !slices.Equal(got, want) {
		t.Errorf("the broken links are %q, want %q", got, want)
	}
}

// brokenLinks lists the targets of a page's links that name no file, or no heading in it.
func brokenLinks(t *testing.T, files fs.FS, page string) []string {
	t.Helper()
	var broken []string
	for _, match := range link.FindAllStringSubmatch(codeSpan.ReplaceAllString(prose(t, files, page), ""), -1) {
		target := match[1]
		if strings.Contains(target, "://") {
			continue
		}
		name, anchor, _ := strings.Cut(target, "#")
		file := page
		if name != "" {
			file = path.Join(path.Dir(page), name)
		}
		if _, err := fs.Stat(files, file); err != nil || anchor != "" && !hasAnchor(prose(t, files, file), anchor) {
			broken = append(broken, target)
		}
	}
	return broken
}

// hasAnchor reports whether a heading in text has this anchor, by GitHub's rules.
func hasAnchor(text, anchor string) bool {
	return slices.ContainsFunc(heading.FindAllStringSubmatch(text, -1), func(match []string) bool {
		words := punctuation.ReplaceAllString(strings.ToLower(match[1]), "")
		return strings.ReplaceAll(words, " ", "-") == anchor
	})
}

// prose returns a page without its code blocks.
func prose(t *testing.T, files fs.FS, page string) string {
	t.Helper()
	text, err := fs.ReadFile(files, page)
	if err != nil {
		t.Fatal(err)
	}
	return codeBlock.ReplaceAllString(string(text), "")
}
