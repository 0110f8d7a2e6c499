package persist

import (
	"fmt"
	"reflect"
	"slices"
	"strings"
	"testing"
)

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func equal[T any](t testing.TB, what string, got, want T) {
	t.Helper()
	if !reflect.DeepEqual(got, want) {
		t.Fatalf("%s:\n got %+v\nwant %+v", what, got, want)
	}
}

func mentions(t testing.TB, err error, words ...string) {
	t.Helper()
	for _, w := range words {
		if err == nil || !strings.Contains(err.Error(), w) {
			t.Fatalf("error %q does not mention %q", err, w)
		}
	}
}

func openDisk(t testing.TB, d disk, o Options) *Store {
	t.Helper()
	s, err := open(d, o)
	check(t, err)
	return s
}

func openDir(t testing.TB, dir string) *Store {
	t.Helper()
	s, err := Open(t.Context(), dir, Options{})
	check(t, err)
	t.Cleanup(func() { s.Close() })
	return s
}

func restart(t testing.TB, s *Store) *Store {
	t.Helper()
	check(t, s.Close())
	return openDisk(t, s.disk, s.options)
}

// reading is a message of 32 bytes that carries its number.
func reading(n int) Message {
	return Message{Topic: "home/hall/climate", Payload: fmt.Appendf(nil, "%032d", n), QoS: 1}
}

func readings(from, to int) (all []Message) {
	for n := from; n < to; n++ {
		all = append(all, reading(n))
	}
	return all
}

func add(t testing.TB, s *Store, msgs ...Message) ID {
	t.Helper()
	id, err := s.Append(msgs...)
	check(t, err)
	return id
}

// records returns all that is to be sent, the urgent queue first.
func records(t testing.TB, s *Store) (all []Record) {
	t.Helper()
	for _, urgent := range []bool{true, false} {
		for after := ID(0); ; {
			r, ok, err := s.Next(urgent, after)
			check(t, err)
			if !ok {
				break
			}
			all, after = append(all, r), r.ID
		}
	}
	return all
}

func messages(t testing.TB, s *Store) []Message {
	t.Helper()
	return convert(records(t, s), func(r Record) Message { return r.Message })
}

func files(d disk, prefix string) []string {
	names, _ := d.List()
	return slices.DeleteFunc(names, func(name string) bool { return !strings.HasPrefix(name, prefix) })
}
