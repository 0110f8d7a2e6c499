package main

import (
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"

	"github.com/spf13/pflag"

	"example.com/dormouse/internal/cmdline"
	"example.com/dormouse/internal/gateway"
	"example.com/dormouse/internal/gateway/cluster"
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

// cluster adds the flags that lead to the gateways' shared store.
func (f *flags) cluster(c *cluster.Config) {
	f.Func("cluster", "share tickets and revocations through the NATS servers at `URLS`: nats:// or tls://[USER@]HOST[:PORT],...", func(urls string) error {
		c.URLs = append(c.URLs, strings.Split(urls, ",")...)
		return nil // an error here would quote the value, and any password in it
	})
	f.StringVar(&c.PasswordFile, "cluster-password-file", "", "`FILE` with the NATS user's password, or with a token")
	f.StringVar(&c.CredsFile, "cluster-creds", "", "a NATS credentials `FILE`")
	f.StringVar(&c.CAFile, "cluster-cafile", "", "verify NATS with the CAs in `FILE` instead of the system's")
	f.StringVar(&c.CertFile, "cluster-cert", "", "present the certificate in `FILE` to NATS")
	f.StringVar(&c.KeyFile, "cluster-key", "", "`FILE` with the key of --cluster-cert")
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
