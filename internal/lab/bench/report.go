package main

import (
	"fmt"
	"io"
	"math"
	"slices"
	"strconv"
	"strings"
)

// A report writes Markdown and keeps the score of targets.
type report struct {
	w           io.Writer       // the command's output, which gets everything
	results     strings.Builder // the same without the targets, for the manual
	met, missed int
	charts      map[string]chart // by file, within the manual
}

// A target is a promise and the figure that it is held to.
type target struct {
	promise string
	figure  string
	met     bool
}

// atMost is a target that holds got, unrounded, to an upper limit.
func atMost(what string, got, limit float64) target {
	return target{what + ": at most " + number(limit), number(got), got <= limit}
}

// atLeast is a target that holds got, unrounded, to a lower limit.
func atLeast(what string, got, limit float64) target {
	return target{what + ": at least " + number(limit), number(got), got >= limit}
}

// below is a target that got must stay under, such as another client's figure.
func below(what string, got, other float64) target {
	return target{what + ": below " + number(other), number(got), got < other}
}

// always is a target that every one of total attempts must meet.
func always(what string, got, total int) target {
	return target{what + ": every time", fmt.Sprint(got, " of ", total), got == total}
}

func (r *report) heading(title string) { r.paragraph("## %s", title) }

func (r *report) paragraph(format string, args ...any) {
	fmt.Fprintf(io.MultiWriter(r.w, &r.results), format+"\n\n", args...)
}

func (r *report) listing(title, text string) { r.paragraph("%s:\n\n```\n%s```", title, text) }

// chart refers to a chart, which is drawn when the manual is updated.
func (r *report) chart(name string, c chart) {
	if r.charts == nil {
		r.charts = make(map[string]chart)
	}
	file := chartFolder + "/" + name + ".svg"
	r.charts[file] = c
	r.paragraph("![%s](%s)", c.title, file)
}

func (r *report) table(header []string, rows [][]string) {
	writeTable(io.MultiWriter(r.w, &r.results), header, rows)
}

func writeTable(w io.Writer, header []string, rows [][]string) {
	rule := slices.Repeat([]string{"---"}, len(header))
	for _, row := range append([][]string{header, rule}, rows...) {
		fmt.Fprintf(w, "| %s |\n", strings.Join(row, " | "))
	}
	fmt.Fprintln(w)
}

// targets marks each as met or missed, in the command's output only.
func (r *report) targets(targets ...target) {
	if len(targets) == 0 {
		return
	}
	var rows [][]string
	for _, t := range targets {
		verdict := "met"
		if t.met {
			r.met++
		} else {
			verdict = "**missed**"
			r.missed++
		}
		rows = append(rows, []string{t.promise, t.figure, verdict})
	}
	writeTable(r.w, []string{"Target", "Measured", "Result"}, rows)
}

func (r *report) summary() { fmt.Fprintf(r.w, "Targets: %d met, %d missed.\n", r.met, r.missed) }

// number gives x to at most two decimals.
func number(x float64) string { return strconv.FormatFloat(math.Round(x*100)/100, 'f', -1, 64) }

// A series is the samples of one quantity. It is never empty.
type series []float64

// quantile interpolates between the two nearest samples; q is from 0 to 1.
func (s series) quantile(q float64) float64 {
	sorted := slices.Sorted(slices.Values(s))
	rank, fraction := math.Modf(q * float64(len(s)-1))
	low, high := sorted[int(rank)], sorted[min(int(rank)+1, len(s)-1)]
	return low + fraction*(high-low)
}

func (s series) mean() float64 {
	var sum float64
	for _, x := range s {
		sum += x
	}
	return sum / float64(len(s))
}

func (s series) median() float64 { return s.quantile(0.5) }
func (s series) worst() float64  { return slices.Max(s) }

// String gives the median, and the worst in brackets.
func (s series) String() string {
	if len(s) == 1 {
		return number(s[0])
	}
	return number(s.median()) + " (" + number(s.worst()) + ")"
}
