package main

import (
	"cmp"
	"compress/gzip"
	"fmt"
	"io"
	"strings"

	"github.com/goreleaser/nfpm/v2/files"
	"go.digitalxero.dev/rpm"
)

// luaScript runs a shell script if the root has a shell. rpm's own Lua needs none, so the package
// requires no other, and installs into an empty root. nfpm cannot name that interpreter.
const luaScript = `if posix.access("/bin/sh", "x") then
	local status = os.execute(string.format("PATH=/sbin:/bin:/usr/sbin:/usr/bin; set -- %%d\n", arg[2]) .. [=====[%s]=====])
	assert(status == true or status == 0, "the script failed")
end
`

var (
	rpmArchs     = map[string]string{"amd64": "x86_64", "arm64": "aarch64"}
	rpmFileTypes = map[string]rpm.FileType{files.TypeConfigNoReplace: rpm.ConfigFile | rpm.NoReplaceFile, files.TypeRPMLicense: rpm.LicenceFile}
)

func (r release) writeRPM(c *contents) error {
	c.addRelease(r, strings.NewReplacer())
	c.add(files.TypeFile, r.source("packaging/systemd/sysusers.conf"), "/usr/lib/sysusers.d/tallygate.conf", 0o644)
	c.add(files.TypeDir, "", "/usr/share/licenses/tallygate", 0o755)
	c.add(files.TypeRPMLicense, r.source("LICENSE"), "/usr/share/licenses/tallygate/LICENSE", 0o644)

	arch := cmp.Or(rpmArchs[r.arch], r.arch)
	builder := rpm.NewPackage().WithName(name).WithVersion(r.packageVersion()).WithRelease("1").WithArch(arch).WithOS("linux").
		WithSummary(summary).WithDescription(description).WithLicense(license).WithPackager(maintainer).
		WithBuildTime(r.date).WithBuildHost("localhost").WithCompressor(rpm.GzipCompressor(gzip.DefaultCompression))
	builder.OrderWithRequires().AddParsed("/bin/sh").AddParsed("/usr/sbin/useradd").AddParsed("coreutils").Done()
	builder.Postin().WithInterpreter("<lua>").WithScript(fmt.Sprintf(luaScript, r.script(c, "rpm-post.sh"))).Done()
	builder.Preun().WithInterpreter("<lua>").WithScript(fmt.Sprintf(luaScript, r.script(c, "rpm-preun.sh"))).Done()
	for _, file := range c.list {
		rpmFile(builder, file, c).WithMode(uint(file.FileInfo.Mode)).WithMTime(uint32(r.date.Unix())).WithOwner("root").WithGroup("root").Add()
	}
	if c.err != nil {
		return c.err
	}
	return r.create(fmt.Sprintf("%s-%s-1.%s.rpm", name, r.packageVersion(), arch), func(w io.Writer) error {
		built, err := builder.Build()
		if err == nil {
			_, err = built.WriteTo(w)
		}
		return err
	})
}

func rpmFile(builder rpm.PackageBuilder, file *files.Content, c *contents) rpm.FileBuilder {
	switch file.Type {
	case files.TypeDir:
		return builder.File(file.Destination).Directory()
	case files.TypeSymlink:
		return builder.File(file.Destination).WithSymlink(file.Source)
	default:
		return builder.WithFile(file.Destination, c.read(file.Source)).WithType(rpmFileTypes[file.Type])
	}
}
