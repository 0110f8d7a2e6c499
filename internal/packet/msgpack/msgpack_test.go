package msgpack

import (
	"bytes"
	"math"
	"reflect"
	"testing"
	"time"

	"github.com/tinylib/msgp/msgp"
)

func TestItemsAreWrittenAsByAPeerAndReadBack(t *testing.T) {
	same := func(ours, theirs []byte, read func(*Reader) bool) {
		t.Helper()
		r, skipped, short := &Reader{Rest: theirs}, &Reader{Rest: theirs}, &Reader{Rest: theirs[:len(theirs)-1]}
		skipped.Skip()
		short.Skip()
		if !bytes.Equal(ours, theirs) || !read(r) || r.Err != nil || skipped.Err != nil || len(skipped.Rest) > 0 || short.Err == nil {
			t.Fatalf("% .12x against % .12x: %v, %v, %v", ours, theirs, r.Err, skipped.Err, short.Err)
		}
	}
	for shift := range 64 {
		for _, n := range []uint64{1<<shift - 1, 1 << shift, 1<<shift + 1} {
			same(AppendUint(nil, n), msgp.AppendUint64(nil, n), func(r *Reader) bool { return r.Want(Natural).N == n })
			for _, i := range []int64{int64(n), -int64(n)} {
				same(AppendInt(nil, i), msgp.AppendInt64(nil, i), func(r *Reader) bool { return r.Int() == i })
				f := float64(i) / 3
				same(AppendFloat(nil, f), msgp.AppendFloat(nil, f), func(r *Reader) bool { return r.Number() == f })
			}
			if n < 1<<17 {
				zeros := make([]byte, n)
				same(AppendString(nil, string(zeros)), msgp.AppendString(nil, string(zeros)), func(r *Reader) bool { return bytes.Equal(r.Want(String).Data, zeros) })
				same(AppendBytes(nil, zeros), msgp.AppendBytes(nil, zeros), func(r *Reader) bool { return bytes.Equal(r.Want(Bytes).Data, zeros) })
				same(append(AppendArray(nil, int(n)), zeros...), append(msgp.AppendArrayHeader(nil, uint32(n)), zeros...), func(r *Reader) bool { return r.Want(Array).N == n })
				pairs := make([]byte, 2*n)
				same(append(AppendMap(nil, int(n)), pairs...), append(msgp.AppendMapHeader(nil, uint32(n)), pairs...), func(r *Reader) bool { return r.Want(Map).N == n })
			}
		}
	}
	now, got := time.Now().Round(0), time.Time{}
	same(AppendRecord(nil, &now), msgp.AppendTime(nil, now), func(r *Reader) bool { r.value(reflect.ValueOf(&got).Elem()); return got.Equal(now) })
}

func TestAMapCanGrowAndAnArrayCannot(t *testing.T) {
	type small struct {
		A uint8 `msg:"a"`
	}
	type large struct {
		B []struct{ X, Y int64 } `msg:"b,omitempty"`
		A uint16                 `msg:"a"`
	}
	var s small
	if _, ok := ReadRecord(AppendRecord(nil, &large{[]struct{ X, Y int64 }{{1, math.MinInt64}}, 7}), &s); !ok || s.A != 7 {
		t.Errorf("read %v, %v", s, ok)
	}
	if _, ok := ReadRecord(AppendRecord(nil, &large{A: 256}), &s); ok {
		t.Error("256 fits a byte")
	}
	if _, ok := ReadRecord(AppendRecord(nil, &struct{ X, Y int }{}), new(struct{ X int })); ok {
		t.Error("two fields fit one")
	}
}
