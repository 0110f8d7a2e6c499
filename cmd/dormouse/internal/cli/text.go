package cli

import (
	"fmt"
	"io"
	"os"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"
)

// printable escapes what could command a terminal, except the characters in keep.
func printable(s, keep string) string {
	var b strings.Builder
	for len(s) > 0 {
		r, n := utf8.DecodeRuneInString(s)
		unsafe := unicode.IsControl(r) || unicode.Is(unicode.Bidi_Control, r) || r == utf8.RuneError && n == 1
		if unsafe && !strings.ContainsRune(keep, r) {
			b.WriteString(strings.Trim(strconv.Quote(s[:n]), `"`))
		} else {
			b.WriteString(s[:n])
		}
		s = s[n:]
	}
	return b.String()
}

func isTerminal(w io.Writer) bool {
	f, _ := w.(*os.File)
	info, err := f.Stat() // which fails for nil
	return err == nil && info.Mode()&os.ModeCharDevice != 0
}

func isRegular(r io.Reader) bool {
	f, _ := r.(*os.File)
	info, err := f.Stat()
	return err == nil && info.Mode().IsRegular()
}

// count returns "1 message" or "2 messages".
func count(n int64, noun string) string {
	if n != 1 {
		noun += "s"
	}
	return fmt.Sprint(n, " ", noun)
}
