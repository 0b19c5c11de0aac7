package main

import (
	"fmt"
	"io"
	"strings"
	"time"

	"github.com/goreleaser/nfpm/v2"
	"github.com/goreleaser/nfpm/v2/deb"
	"github.com/goreleaser/nfpm/v2/files"
)

func (r release) writeDeb(c *contents) error {
	c.addRelease(r, strings.NewReplacer("/zsh/site-functions/", "/zsh/vendor-completions/"))
	c.add(files.TypeFile, r.source("LICENSE"), "/usr/share/doc/tallygate/copyright", 0o644)
	c.add(files.TypeFile, r.source("packaging/debian/lintian-overrides"), "/usr/share/lintian/overrides/tallygate", 0o644)
	c.addCompressed(fmt.Appendf(nil, "%s (%s) unstable; urgency=medium\n\n  * Release %[2]s.\n\n -- %s  %s\n",
		name, r.packageVersion(), maintainer, r.date.Format(time.RFC1123Z)), "/usr/share/doc/tallygate/changelog")

	info := &nfpm.Info{
		Name: name, Version: r.version, Arch: r.arch, Platform: "linux", MTime: r.date, Section: "net", Priority: "optional",
		Description: description, Maintainer: maintainer, License: license, DisableGlobbing: true,
	}
	script := func(name string) string { return c.generate(name, r.script(c, name)) }
	info.Scripts = nfpm.Scripts{PostInstall: script("deb-postinst.sh"), PreRemove: script("deb-prerm.sh"), PostRemove: script("deb-postrm.sh")}
	info.Contents, info.Depends, info.Deb.Compression = c.list, []string{"passwd"}, "gzip"
	if c.err != nil {
		return c.err
	}
	info = nfpm.WithDefaults(info)
	return r.create(deb.Default.ConventionalFileName(info), func(w io.Writer) error { return deb.Default.Package(info, w) })
}
