package chip_test

import (
	"context"
	"errors"
	"math"
	"testing"
	"testing/synctest"
	"time"

	"example.com/dormouse/sensors/internal/chip"
	"example.com/dormouse/sensors/internal/chiptest"
)

func TestCRCGivesTheKnownAnswers(t *testing.T) {
	for data, want := range map[string]byte{"BE EF": 0x92, "00 00": 0x81, "FF FF": 0xAC, "66 66": 0x93, "80 00": 0xA2} {
		if got := chip.CRC(chiptest.Hex(t, data)); got != want {
			t.Errorf("CRC(%s) = %02X, want %02X", data, got, want)
		}
	}
}

func TestNumbersThatAreNotFiniteAreOutOfRange(t *testing.T) {
	for _, n := range []float64{math.NaN(), math.Inf(1), math.Inf(-1)} {
		chiptest.WantError(t, chip.CheckRange(n, 0, 1, "V"), "outside")
	}
}

func TestWrongBusOrAddressIsRefused(t *testing.T) {
	_, err := chip.NewI2C("part", nil, 0, 0x76)
	chiptest.WantError(t, err, "part: no I2C bus")
	_, err = chip.NewI2C("part", new(chiptest.Bus), 76, 0x76, 0x77)
	chiptest.WantError(t, err, "cannot have address 0x4c; use 0x76 or 0x77")
}

func TestWaitForAClaimEndsWithTheContext(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		release, err := chip.Claim(t.Context(), "here")
		if err != nil {
			t.Fatal(err)
		}
		defer release()

		ctx, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		releaseOther, err := chip.Claim(ctx, "there")
		if err != nil {
			t.Fatalf("one chip held up another: %v", err)
		}
		releaseOther()
		if _, err := chip.Claim(ctx, "here"); !errors.Is(err, context.DeadlineExceeded) {
			t.Errorf("got error %v", err)
		}
	})
}

func TestPollGivesUpAfterThreeTimesTheLongest(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		start := time.Now()
		err := chip.Poll(t.Context(), time.Second, func() (bool, error) { return false, nil })
		chiptest.WantError(t, err, "stays busy")
		if took := time.Since(start); took != 3*time.Second {
			t.Errorf("gave up after %s", took)
		}
	})
}
