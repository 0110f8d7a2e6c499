package connection

import (
	"errors"
	"math"
	"regexp"
	"strconv"
	"strings"

	"example.com/dormouse/sdk"
)

// ParseBudget reads one such as "4 MB a month, from the 15th". As on a bill, a megabyte is a million bytes.
func ParseBudget(text string) (b sdk.Budget, err error) {
	const size, period, day = `(\d+(?:\.\d+)?) ?([kmg]i?)b`, `(?: ?/ ?| a | per | each )(?:month|mo)| monthly`, `,? (?:from|starting)(?: on)?(?: the| day)? (\d\d?)(?:st|nd|rd|th)?`
	m := regexp.MustCompile(`^` + size + `(?:` + period + `)?(?:` + day + `)?$`).FindStringSubmatch(strings.ToLower(strings.Join(strings.Fields(text), " ")))
	if m == nil {
		return b, errors.New(`write a budget as "4 MB" or "1.5 GB a month, from the 15th": it is always for a month`)
	}
	n, _ := strconv.ParseFloat(m[1], 64) // the pattern allows only numbers
	unit := map[string]float64{"k": 1e3, "m": 1e6, "g": 1e9, "ki": 1 << 10, "mi": 1 << 20, "gi": 1 << 30}[m[2]]
	if b.Bytes = int64(max(1, min(math.Round(n*unit), 1e15))); m[3] != "" {
		if b.Day, _ = strconv.Atoi(m[3]); b.Day == 0 {
			return b, errors.New("a billing month cannot start on day 0: use 1 to 31")
		}
	}
	return b, sdk.Config{Brokers: []string{"quic://localhost"}, MemoryOnly: true, Budget: b}.Check()
}
