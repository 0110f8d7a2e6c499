// Package cli holds the commands of the dormouse program, one to a file.
//
// A command checks all its flags before it touches the disk or the network.
// Standard output carries only what was asked for; the rest goes to standard
// error. The error that a command returns decides the exit code.
package cli

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"

	"github.com/spf13/pflag"

	"example.com/dormouse/internal/cmdline"
)

// A Command is one verb of the program.
type Command struct {
	name    string
	summary string
	usage   string // opens --help, before the flags
	// operands allows arguments that belong to no flag.
	operands bool
	// define declares the flags, and returns what to run once they are parsed.
	define func(*pflag.FlagSet) action
}

type action func(context.Context, Streams) error

// quietFlag silences warnf, for the commands that have it.
const quietFlag = "quiet"

// Streams are a process's standard streams.
type Streams struct {
	In       io.Reader
	Out, Err io.Writer
	quiet    bool
}

// warnf reports a problem that does not end the command.
func (s Streams) warnf(format string, args ...any) {
	if !s.quiet {
		fmt.Fprintf(s.Err, "dormouse: %s\n", printable(fmt.Sprintf(format, args...), "\n"))
	}
}

// warn is warnf for an error, if there is one.
func (s Streams) warn(err error) {
	if err != nil {
		s.warnf("%v", err)
	}
}

// worse returns failure if there is one, with a warning of lesser, and otherwise lesser.
func (s Streams) worse(failure, lesser error) error {
	if failure == nil {
		return lesser
	}
	s.warn(lesser)
	return failure
}

const (
	exitFailure = 1
	exitUsage   = 2
	exitStored  = 75 // EX_TEMPFAIL
)

// An exitError ends the program with a code other than exitFailure.
type exitError struct {
	error
	code int
}

func (e exitError) Unwrap() error { return e.error }

func usagef(format string, args ...any) error {
	return exitError{fmt.Errorf(format, args...), exitUsage}
}

// Main runs the command that args name, and returns the exit code. Cancelling
// ctx asks the command to disconnect cleanly.
func Main(ctx context.Context, commands []Command, args []string, std Streams) int {
	if len(args) == 0 {
		overview(std.Err, commands)
		return exitUsage
	}
	var err error
	help := "dormouse --help"
	switch i := slices.IndexFunc(commands, func(c Command) bool { return c.name == args[0] }); {
	case i >= 0:
		help = "dormouse " + args[0] + " --help"
		err = commands[i].run(ctx, args[1:], &std)
	case args[0] == "help" && len(args) > 1:
		return Main(ctx, commands, []string{args[1], "--help"}, std)
	case args[0] == "help", args[0] == "--help", args[0] == "-h":
		overview(std.Out, commands)
	case args[0] == "version", args[0] == "--version":
		fmt.Fprintln(std.Out, cmdline.Version("dormouse"))
	case args[0] == "generate":
		if err = program(commands).Generate(std.Out, args[1:]); err != nil {
			err = usagef("%w", err)
		}
	default:
		err = usagef("unknown command %q", args[0])
	}
	if err == nil {
		return 0
	}
	exit, ok := errors.AsType[exitError](err)
	std.quiet = std.quiet && exit.code != exitUsage
	std.warnf("%v", err)
	if !ok {
		return exitFailure
	}
	if exit.code == exitUsage {
		fmt.Fprintf(std.Err, "See %s.\n", help)
	}
	return exit.code
}

// flags returns the command's flags, and what to run once they are parsed.
func (c Command) flags() (*pflag.FlagSet, action) {
	f := pflag.NewFlagSet(c.name, pflag.ContinueOnError)
	f.SortFlags = false
	f.SetOutput(io.Discard)
	act := c.define(f)
	f.Bool("version", false, "print the version")
	f.Bool("help", false, "print this help")
	return f, act
}

func (c Command) run(ctx context.Context, args []string, std *Streams) error {
	f, act := c.flags()
	isSet := func(name string) bool { set, _ := f.GetBool(name); return set }
	switch err := f.Parse(joinWords(f, args)); {
	case isSet("help"), errors.Is(err, pflag.ErrHelp), len(args) == 1 && args[0] == "-h":
		fmt.Fprintf(std.Out, "%s\n\n%s", c.usage, f.FlagUsagesWrapped(110))
		return nil
	case err != nil:
		return usagef("%w", err)
	case isSet("version"):
		fmt.Fprintln(std.Out, cmdline.Version("dormouse"))
		return nil
	case f.NArg() > 0 && !c.operands: // not quoted, since it may be the rest of a password
		return usagef("an argument belongs to no flag: put quotes around values with spaces")
	}
	std.quiet = isSet(quietFlag)
	return act(ctx, *std)
}

const purpose = "MQTT over QUIC for devices that sleep, roam and lose power"

func program(commands []Command) cmdline.Program {
	p := cmdline.Program{Verb: cmdline.Verb{Name: "dormouse", Summary: purpose, Usage: "Usage: dormouse COMMAND [FLAGS]"}}
	for _, c := range commands {
		f, _ := c.flags()
		p.Verbs = append(p.Verbs, cmdline.Verb{Name: c.name, Summary: c.summary, Usage: c.usage, Flags: f})
	}
	return p
}

func overview(w io.Writer, commands []Command) {
	fmt.Fprint(w, "Usage: dormouse COMMAND [FLAGS]\n\n"+purpose+".\n\n")
	for _, c := range commands {
		fmt.Fprintf(w, "  %-10s%s\n", c.name, c.summary)
	}
	fmt.Fprintf(w, "  %-10s%s\n", "generate", "print completion for bash, zsh or fish, or a manual page")
	fmt.Fprint(w, "\nSee dormouse COMMAND --help, and dormouse --version.\n")
}
