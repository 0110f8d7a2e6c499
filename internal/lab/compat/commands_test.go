package compat

import (
	"net"
	"os"
	"os/exec"
	"regexp"
	"strings"
	"testing"

	"example.com/dormouse/internal/lab/testbed"
)

// run runs a command line in a home folder of its own.
func run(t *testing.T, line string) (output string, code int) {
	t.Helper()
	words := strings.Fields(line)
	cmd := exec.CommandContext(testbed.Context(t), testbed.Build(t, "./cmd/"+words[0]), words[1:]...)
	cmd.Dir = t.TempDir()
	cmd.Env = []string{"HOME=" + cmd.Dir}
	out, err := cmd.CombinedOutput()
	if cmd.ProcessState == nil {
		t.Fatal(err)
	}
	return string(out), cmd.ProcessState.ExitCode()
}

var (
	// In a program's help, and in a command's.
	commandLine = regexp.MustCompile(`(?m)^ +(?:dormouse-gateway )?([a-z]+)(?: NAME)?  +[a-zA-Z]`)
	flagLine    = regexp.MustCompile(`(?m)^  (?:(-\w), |    )(--[\w-]+)( \S)?`)
)

// flagsOf lists a command's flags as "COMMAND --long[=] [-s]". One that takes
// a value has the "=".
func flagsOf(t *testing.T, command string) (flags []string) {
	help, _ := run(t, command+" --help")
	for _, m := range flagLine.FindAllStringSubmatch(help, -1) {
		short, long := m[1], m[2]
		if m[3] != "" {
			long += "="
		}
		flags = append(flags, strings.TrimSpace(command+" "+long+" "+short))
	}
	return flags
}

func TestCommandsKeepTheirFlags(t *testing.T) {
	var flags []string
	for _, program := range []string{"dormouse", "dormouse-gateway"} {
		flags = append(flags, flagsOf(t, program)...)
		help, _ := run(t, program+" --help")
		for _, m := range commandLine.FindAllStringSubmatch(help, -1) {
			flags = append(flags, flagsOf(t, program+" "+m[1])...)
		}
	}
	hold(t, "flags.txt", flags)
}

func TestCommandsKeepTheirExitCodes(t *testing.T) {
	silent, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	defer silent.Close()
	pub := "dormouse pub --broker mqtt://" + silent.Addr().String() + " -t a -m b -q 1 "
	for line, want := range map[string]int{
		"dormouse --version":                  0,
		"dormouse pub --help":                 0,
		pub + "--state " + os.DevNull:         1,
		pub + "--memory-only --timeout 10ms":  1,
		"dormouse":                            2,
		"dormouse nonsense":                   2,
		"dormouse node --config absent.toml":  2,
		pub + "--nonsense":                    2,
		pub + "--early-data sometimes":        2,
		pub + "--timeout 0":                   75,
		pub + "--timeout 10ms":                75,
		"dormouse-gateway --version":          0,
		"dormouse-gateway revoke nobody":      1,
		"dormouse-gateway --nonsense":         2,
		"dormouse-gateway --max-packet 1.5MB": 2,
	} {
		if out, code := run(t, line); code != want {
			t.Errorf("%s: exit code %d, want %d; it said:\n%s", line, code, want, out)
		}
	}
}
