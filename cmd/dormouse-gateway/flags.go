package main

import (
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"

	"github.com/spf13/pflag"

	"example.com/dormouse/internal/cmdline"
	"example.com/dormouse/internal/gateway"
)

// flags are one command's, starting with the --state that they all have.
type flags struct {
	*pflag.FlagSet
	state string

	usage  string
	stdout io.Writer
}

func newFlags(usage string, stdout io.Writer) *flags {
	f := &flags{FlagSet: pflag.NewFlagSet("dormouse-gateway", pflag.ContinueOnError), usage: usage, stdout: stdout}
	f.SortFlags = false
	f.SetOutput(io.Discard)
	f.Usage = func() {}
	f.StringVar(&f.state, "state", defaultState(), "the `DIR` with the gateway's keys, devices and stored messages")
	return f
}

// parse prints the help or the version if asked to, and then returns [pflag.ErrHelp].
func (f *flags) parse(args []string, maxArgs int) error {
	version := f.Bool("version", false, "print the version")
	switch err := f.Parse(args); {
	case errors.Is(err, pflag.ErrHelp):
		fmt.Fprint(f.stdout, f.usage, f.FlagUsagesWrapped(100))
		return err
	case err != nil:
		return fmt.Errorf("%w: %w", gateway.ErrConfig, err)
	case *version:
		fmt.Fprintln(f.stdout, cmdline.Version("dormouse-gateway"))
		return pflag.ErrHelp
	case f.NArg() > maxArgs:
		return fmt.Errorf("%w: unexpected argument %q", gateway.ErrConfig, f.Arg(maxArgs))
	case f.state == "":
		return fmt.Errorf("%w: give --state, a folder in which to keep keys", gateway.ErrConfig)
	}
	return nil
}

// defaultState follows the XDG base directories. It is empty if there is no home.
func defaultState() string {
	if dir := os.Getenv("XDG_STATE_HOME"); filepath.IsAbs(dir) {
		return filepath.Join(dir, "dormouse-gateway")
	}
	if home, err := os.UserHomeDir(); err == nil {
		return filepath.Join(home, ".local", "state", "dormouse-gateway")
	}
	return ""
}
