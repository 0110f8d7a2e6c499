package logs

import (
	"log/slog"
	"strings"
	"testing"
	"testing/synctest"
	"time"
)

func TestAFloodIsCountedAndDrownsNothingElse(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var out strings.Builder
		log := Limit(slog.New(slog.NewTextHandler(&out, nil)))
		for i := range 1000 {
			log.With("device", i).Warn("flood")
		}
		log.Warn("rare")
		time.Sleep(time.Second)
		log.Warn("flood")
		text := out.String()
		if strings.Count(text, "flood") != burst+1 || !strings.Contains(text, "rare") || !strings.HasSuffix(text, "suppressed=990\n") {
			t.Errorf("the log has:\n%s", text)
		}
	})
}
