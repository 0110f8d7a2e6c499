package main

import (
	"encoding/xml"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

func TestThePageHasAPlaceForEveryScenario(t *testing.T) {
	page, err := os.ReadFile(filepath.Join("..", "..", "..", "docs", pageFile))
	if err != nil {
		t.Fatal(err)
	}
	for _, s := range scenarios {
		if _, err := splice(string(page), s.name, ""); err != nil {
			t.Error(err)
		}
	}
}

func TestOnlyAFullRunThatSucceedsRewritesItsSection(t *testing.T) {
	const page = "prose\n<!-- bench a -->\nstale\n<!-- end -->\nmore\n<!-- bench b -->\nkept\n<!-- end -->\n"
	docs := t.TempDir()
	path := filepath.Join(docs, pageFile)
	if err := os.WriteFile(path, []byte(page), 0o600); err != nil {
		t.Fatal(err)
	}
	after := func(o options) string {
		o.docs = docs
		if measure([]scenario{
			{"a", "Works", func(r *run) { r.paragraph("fresh"); r.chart("a", chart{}) }},
			{"b", "Fails", func(r *run) { r.paragraph("half"); r.Fatalf("a failure that the test intends") }},
		}, o) == nil {
			t.Error("the failure was not reported")
		}
		got, err := os.ReadFile(path)
		if err != nil {
			t.Fatal(err)
		}
		return string(got)
	}
	if got := after(options{quick: true}); got != page {
		t.Errorf("a quick run left\n%s", got)
	}
	got := after(options{})
	if !strings.HasPrefix(got, "prose\n<!-- bench a -->\n\nfresh\n") || strings.Contains(got, "stale") ||
		!strings.HasSuffix(got, "<!-- end -->\nmore\n<!-- bench b -->\nkept\n<!-- end -->\n") {
		t.Errorf("a full run left\n%s", got)
	}
	if _, err := os.Stat(filepath.Join(docs, chartFolder, "a.svg")); err != nil {
		t.Error(err)
	}
}

func TestAMissingEndMarkerSwallowsNoSection(t *testing.T) {
	if page, err := splice("<!-- bench a -->\nprose\n<!-- bench b -->\n<!-- end -->", "a", ""); err == nil {
		t.Errorf("the page became %q", page)
	}
}

func TestBarsAreInProportionAndLabelsStayText(t *testing.T) {
	c := chart{columns: []string{"ms"}}
	c.add("a <b> & c", true, 1)
	c.add("d", false, 4)
	var svg struct {
		Texts []string `xml:"text"`
		Bars  []struct {
			Width float64 `xml:"width,attr"`
		} `xml:"rect"`
	}
	if err := xml.Unmarshal([]byte(c.svg()), &svg); err != nil {
		t.Fatal(err)
	}
	if bars := svg.Bars[len(svg.Bars)-2:]; bars[0].Width == 0 || 4*bars[0].Width != bars[1].Width || !slices.Contains(svg.Texts, "a <b> & c") {
		t.Errorf("the chart is %+v", svg)
	}
}
