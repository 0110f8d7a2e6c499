package node

import (
	"context"

	"example.com/dormouse/sensors"
	"example.com/dormouse/sensors/gpio"
)

// A tally is a pulse counter whose total outlives each opening of its line.
type tally struct {
	pin         gpio.Input
	line        *gpio.Counter
	total, seen uint64 // seen is the line's own count at the last read
}

func (t *tally) Read(ctx context.Context) (r sensors.Reading, err error) {
	if t.line == nil {
		if t.line, err = gpio.Count(t.pin); err != nil {
			return r, err
		}
		t.seen = 0
	}
	if r, err = t.line.Read(ctx); err != nil {
		return r, err
	}
	count, _ := r.Count()
	t.total, t.seen = t.total+count-t.seen, count
	lost, _ := r.Value("lost")
	r.Values = []sensors.Value{sensors.Count(t.total), lost}
	return r, nil
}

func (t *tally) Close() (err error) {
	if t.line != nil {
		err, t.line = t.line.Close(), nil
	}
	return err
}
