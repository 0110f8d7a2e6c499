package cmdline

import "testing"

func TestSizesTakeUnits(t *testing.T) {
	for text, want := range map[string]Size{
		"512": 512, "64k": 64 << 10, "3MiB": 3 << 20, "8GB": 8 << 30,
		"": 0, "0": 0, "-1K": 0, "1.5M": 0, "1iB": 0, "9999999999999G": 0,
	} {
		var got Size
		if err := got.Set(text); got != want || (err == nil) != (want > 0) {
			t.Errorf("%q: got %d, %v; want %d", text, got, err, want)
		}
	}
}
