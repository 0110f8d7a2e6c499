// Package textfile reads the files that people type, paste and copy between
// systems: certificates, keys, passwords and settings.
//
// It forgives how an editor saved a file, and never guesses at what the file
// says. Errors name the file, the cause and the fix, and show none of its content.
package textfile

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"io"
	"os"
	"unicode/utf16"
	"unicode/utf8"
)

const (
	maxSize = 1 << 20
	bom     = "\uFEFF"
)

// Read returns a file of at most 1 MiB as UTF-8, with \n line ends and no
// byte-order mark. The file may be UTF-8 or UTF-16, and may be a pipe.
func Read(path string) ([]byte, error) {
	b, err := readBytes(path)
	if err != nil {
		return nil, err
	}
	return toText(path, b)
}

// Password returns the first line of a file. Spaces in it count.
func Password(path string) ([]byte, error) {
	text, err := Read(path)
	if err != nil {
		return nil, err
	}
	line, _, _ := bytes.Cut(text, []byte("\n"))
	if len(line) == 0 {
		return nil, fmt.Errorf("%q has an empty first line: put the password there", path)
	}
	return line, nil
}

func readBytes(path string) ([]byte, error) {
	f, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	b, err := io.ReadAll(io.LimitReader(f, maxSize+1))
	if err != nil {
		return nil, err
	}
	if len(b) > maxSize {
		return nil, fmt.Errorf("%q is over the limit of 1 MiB: check that it is the right file", path)
	}
	return b, nil
}

// toText is decode for a file whose every character matters.
func toText(path string, b []byte) ([]byte, error) {
	text := decode(b)
	number := 0
	for line := range bytes.Lines(text) {
		number++
		if !utf8.Valid(line) || bytes.IndexByte(line, 0) >= 0 {
			return nil, fmt.Errorf("%q, line %d, is not UTF-8 or UTF-16 text: save the file as UTF-8", path, number)
		}
	}
	return text, nil
}

// decode undoes UTF-16, a byte-order mark and foreign line ends. What is not
// valid text stays invalid.
func decode(b []byte) []byte {
	if order := utf16Order(b); order != nil {
		b = fromUTF16(b, order)
	}
	b = bytes.TrimLeft(b, bom)
	return replace(replace(b, "\r\n", "\n"), "\r", "\n")
}

// replace is bytes.ReplaceAll, without the copy when nothing changes.
func replace(b []byte, from, to string) []byte {
	if !bytes.Contains(b, []byte(from)) {
		return b
	}
	return bytes.ReplaceAll(b, []byte(from), []byte(to))
}

// utf16Order returns nil unless b is UTF-16. Without a mark, it shows in the zero
// halves of ASCII characters, which must be at least half of the text.
func utf16Order(b []byte) binary.ByteOrder {
	var zeros [2]int // at even and at odd offsets
	for i, c := range b {
		if c == 0 {
			zeros[i%2]++
		}
	}
	switch {
	case len(b)%2 != 0:
		return nil
	case bytes.HasPrefix(b, []byte{0xFF, 0xFE}):
		return binary.LittleEndian
	case bytes.HasPrefix(b, []byte{0xFE, 0xFF}):
		return binary.BigEndian
	case 4*max(zeros[0], zeros[1]) < len(b):
		return nil
	case zeros[1] > zeros[0]:
		return binary.LittleEndian
	default:
		return binary.BigEndian
	}
}

func fromUTF16(b []byte, order binary.ByteOrder) []byte {
	text := make([]byte, 0, len(b)/2)
	for ; len(b) > 0; b = b[2:] {
		r := rune(order.Uint16(b))
		if utf16.IsSurrogate(r) {
			if len(b) >= 4 {
				b = b[2:]
			}
			if r = utf16.DecodeRune(r, rune(order.Uint16(b))); r == utf8.RuneError {
				return append(text, 0xFF) // half a pair must not pass for a character
			}
		}
		text = utf8.AppendRune(text, r)
	}
	return text
}
