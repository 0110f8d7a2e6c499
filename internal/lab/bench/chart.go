package main

import (
	"fmt"
	"html"
	"strings"
)

// A chart is a table of horizontal bars. Each column has its own scale, from zero.
type chart struct {
	title   string
	columns []string
	rows    []chartRow
}

type chartRow struct {
	label  string
	quic   bool
	values []float64 // one for each column
}

func (c *chart) add(label string, quic bool, values ...float64) {
	c.rows = append(c.rows, chartRow{strings.ReplaceAll(label, "`", ""), quic, values})
}

// The layout, in pixels.
const (
	chartWidth  = 860
	labelWidth  = 280
	valueWidth  = 60 // kept free after the longest bar
	chartHeader = 60
	rowHeight   = 24
	barHeight   = 16
)

// The background is the page's, so these are mid-tones that show on white and on black.
const (
	inkColour  = "#768390"
	quicColour = "#d9730d"
	tcpColour  = "#4a8fd4"
)

func (c chart) svg() string {
	var b strings.Builder
	text := func(x, y float64, attributes, s string) {
		fmt.Fprintf(&b, `<text x="%.0f" y="%.0f"%s>%s</text>`+"\n", x, y, attributes, html.EscapeString(s))
	}
	bar := func(x, y, width float64, colour string) {
		fmt.Fprintf(&b, `<rect x="%.0f" y="%.0f" width="%.1f" height="%d" rx="2" fill="%s"/>`+"\n", x, y-barHeight+3, width, barHeight, colour)
	}
	baseline := func(row int) float64 { return float64(chartHeader + barHeight + row*rowHeight) }
	const bold, gap = ` font-weight="bold"`, 6

	fmt.Fprintf(&b, `<svg xmlns="http://www.w3.org/2000/svg" width="%d" height="%.0f" viewBox="0 0 %[1]d %.0[2]f" `+
		`font-family="sans-serif" font-size="13" fill="%s">`+"\n", chartWidth, baseline(len(c.rows))-gap, inkColour)
	text(0, 18, bold+` font-size="15"`, c.title)
	for i, key := range []struct{ name, colour string }{{"QUIC", quicColour}, {"TCP", tcpColour}} {
		x := float64(chartWidth - 140 + 75*i)
		bar(x, 18, barHeight, key.colour)
		text(x+barHeight+gap, 18, "", key.name)
	}
	for i, row := range c.rows {
		text(labelWidth-2*gap, baseline(i), ` text-anchor="end"`, row.label)
	}
	width := float64(chartWidth-labelWidth) / float64(len(c.columns))
	for column, heading := range c.columns {
		x, largest := labelWidth+float64(column)*width, 0.0
		for _, row := range c.rows {
			largest = max(largest, row.values[column])
		}
		text(x, baseline(-1), bold, heading)
		for i, row := range c.rows {
			value, length, colour := row.values[column], 0.0, tcpColour
			if value > 0 {
				length = value / largest * (width - valueWidth)
			}
			if row.quic {
				colour = quicColour
			}
			bar(x, baseline(i), length, colour)
			text(x+length+gap, baseline(i), "", brief(value))
		}
	}
	b.WriteString("</svg>\n")
	return b.String()
}

// brief is [number] without the decimals of a large x.
func brief(x float64) string {
	if x >= 100 {
		return fmt.Sprintf("%.0f", x)
	}
	return number(x)
}
