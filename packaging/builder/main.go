// Command builder makes the .deb, the .rpm and the image archive of one architecture, for
// 'make packages'. It is a module of its own, so that its dependencies are not the agent's.
// The same inputs give the same bytes, whatever the host, user, umask or time.
package main

import (
	"bufio"
	"errors"
	"flag"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"regexp"
	"time"

	"golang.org/x/sync/errgroup"
)

const (
	name       = "tallygate"
	summary    = "accounting and credit-control agent for Linux gateways"
	maintainer = "The Tallygate authors <tallygate@example.invalid>"
	license    = "MIT"

	binaryPath = "/usr/bin/tallygate"
	configPath = "/etc/tallygate/tallygate.yaml"
)

// versionForm is what dpkg, rpm and an image's tag can all express.
var versionForm = regexp.MustCompile(`^\d+\.\d+\.\d+(-[0-9A-Za-z.]+)?$`)

// release is what to package.
type release struct {
	version, arch string
	date          time.Time
	binary        string // built for arch
	checkout      string
	tree          string // what install.sh made, with the prefix /usr
	out           string
}

func main() {
	var r release
	flag.StringVar(&r.version, "version", "", "the version")
	flag.StringVar(&r.arch, "arch", "", "the architecture, as Go names it")
	flag.StringVar(&r.binary, "binary", "", "the command, built for that architecture")
	flag.StringVar(&r.checkout, "checkout", "", "the top of the checkout")
	flag.StringVar(&r.tree, "tree", "", "the installed files")
	flag.StringVar(&r.out, "out", "", "the folder for the results")
	seconds := flag.Int64("date", 0, "the time of every file, in seconds since 1970")
	flag.Parse()
	r.date = time.Unix(*seconds, 0).UTC()

	if err := r.build(); err != nil {
		fmt.Fprintln(os.Stderr, "builder:", err)
		os.Exit(1)
	}
}

func (r release) build() error {
	if !versionForm.MatchString(r.version) {
		return fmt.Errorf("the version %q is not like 1.2.3 or 1.2.3-rc1", r.version)
	}
	if err := os.MkdirAll(r.out, 0o755); err != nil {
		return err
	}
	var group errgroup.Group
	group.Go(func() error { return r.withContents(r.writeDeb) })
	group.Go(func() error { return r.withContents(r.writeRPM) })
	group.Go(func() error { return r.create(fmt.Sprintf("%s_%s_%s.oci.tar", name, r.version, r.arch), r.writeImage) })
	return group.Wait()
}

func (r release) source(path string) string { return filepath.Join(r.checkout, path) }

// create writes one result, and leaves none if that fails.
func (r release) create(name string, write func(io.Writer) error) error {
	file, err := os.Create(filepath.Join(r.out, name))
	if err != nil {
		return err
	}
	buffered := bufio.NewWriter(file)
	if err := errors.Join(write(buffered), buffered.Flush(), file.Close()); err != nil {
		return errors.Join(fmt.Errorf("%s: %w", name, err), os.Remove(file.Name()))
	}
	fmt.Println(name)
	return nil
}
