package main

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"runtime"
	"strings"
)

const (
	pageFile    = "performance.md"
	chartFolder = "charts"
	endMarker   = "<!-- end -->"
)

func startMarker(scenario string) string { return "<!-- bench " + scenario + " -->" }

// splice replaces what stands between a scenario's markers.
func splice(page, scenario, text string) (string, error) {
	before, rest, _ := strings.Cut(page, startMarker(scenario))
	old, after, ok := strings.Cut(rest, endMarker)
	if !ok || strings.Contains(old, "<!-- bench ") {
		return "", fmt.Errorf("%s needs the lines %q and %q", pageFile, startMarker(scenario), endMarker)
	}
	return before + startMarker(scenario) + "\n\n" + text + endMarker + after, nil
}

// updatePage puts a scenario's results in the manual. Each names its command
// and its machine, since the rest of the page may be from another run.
func updatePage(docs, scenario, text string, charts map[string]chart) error {
	path := filepath.Join(docs, pageFile)
	old, err := os.ReadFile(path)
	if err != nil {
		return err
	}
	page, err := splice(string(old), scenario, fmt.Sprintf("%s<sub>`make bench BENCH=%s` on %s</sub>\n\n", text, scenario, machine()))
	if err != nil {
		return err
	}
	if err := os.MkdirAll(filepath.Join(docs, chartFolder), 0o755); err != nil {
		return err
	}
	for file, c := range charts {
		if err := os.WriteFile(filepath.Join(docs, file), []byte(c.svg()), 0o644); err != nil {
			return err
		}
	}
	return os.WriteFile(path, []byte(page), 0o644)
}

// machine describes the hardware and the software, as far as they will tell.
func machine() string {
	processors, _ := os.ReadFile("/proc/cpuinfo")
	kernel, _ := os.ReadFile("/proc/version")
	broker, _ := exec.Command("mosquitto_pub", "--help").Output() // which exits with 1
	find := func(pattern string, text []byte) string {
		if match := regexp.MustCompile(pattern).FindSubmatch(text); match != nil {
			return string(match[1])
		}
		return "(unknown)"
	}
	return fmt.Sprintf("%s, %d cores; Linux %s on %s, %s, Mosquitto %s",
		find(`(?m)^(?:model name|Model)\s*: (.+)`, processors), runtime.NumCPU(), find(`version (\d+\.\d+)`, kernel),
		runtime.GOARCH, runtime.Version(), find(`version (\d[\d.]*\d)`, broker))
}
