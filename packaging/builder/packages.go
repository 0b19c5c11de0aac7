package main

import (
	"os"
	"slices"
	"strings"
)

const description = summary + `
Tallygate counts the traffic that crosses a gateway, delivers the records to
billing by CRANE or IPFIX, and holds subscribers to the credit that a Diameter
or RADIUS server grants. The kernel goes on counting and enforcing while the
agent is restarted or upgraded.`

// withContents gives write somewhere to collect a package's files.
func (r release) withContents(write func(*contents) error) error {
	scratch, err := os.MkdirTemp("", "tallygate-package-")
	if err != nil {
		return err
	}
	defer func() { _ = os.RemoveAll(scratch) }()
	return write(&contents{date: r.date, scratch: scratch})
}

// script puts the shared functions before a maintainer script, which may run when no file is installed.
func (r release) script(c *contents, name string) []byte {
	const folder = "packaging/scripts/"
	return slices.Concat(c.read(r.source(folder+"common.sh")), []byte("\n"), c.read(r.source(folder+name)))
}

// packageVersion sorts a release candidate before its release, for dpkg and rpm alike.
func (r release) packageVersion() string { return strings.Replace(r.version, "-", "~", 1) }
