package packages_test

import (
	"io/fs"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"testing"

	"tallygate/lab/rig"
)

func unpackDeb(t *testing.T, arch string) string {
	rig.NeedTools(t, "dpkg-deb")
	root := t.TempDir()
	run(t, root, `dpkg-deb -x "$1" .`, debOf(t, version, arch))
	return root
}

func TestLintianFindsNoError(t *testing.T) {
	rig.NeedTools(t, "lintian")
	t.Log(run(t, work, `lintian --allow-root --fail-on error "$1"`, debOf(t, version, runtime.GOARCH)))
}

func TestSystemdVerifiesTheUnit(t *testing.T) {
	rig.NeedTools(t, "systemd-analyze")
	complaints := run(t, unpackDeb(t, runtime.GOARCH), `
		mkdir bin
		cp /usr/bin/install usr/bin
		cp /bin/chmod /bin/chown bin
		cp /usr/lib/systemd/system/*.target usr/lib/systemd/system
		MANPATH=$PWD/usr/share/man systemd-analyze verify --root="$PWD" tallygate.service`)
	if complaints != "" {
		t.Error(complaints)
	}
}

func TestTheDebHoldsAllThatIsShipped(t *testing.T) {
	root := unpackDeb(t, runtime.GOARCH)
	for _, folder := range []string{"hooks", "freeradius", "freediameter", "wireshark", "schema", "grafana", "prometheus", "container"} {
		source, shipped := filepath.Join(origin(t), "packaging", folder), filepath.Join(root, "usr/share/tallygate", folder)
		err := fs.WalkDir(os.DirFS(source), ".", func(path string, entry fs.DirEntry, err error) error {
			if err != nil || entry.IsDir() || strings.HasSuffix(path, ".go") || strings.Contains(path, "testdata/") {
				return err
			}
			if string(read(t, source, path)) != string(read(t, shipped, path)) {
				t.Errorf("%s/%s differs", folder, path)
			}
			return nil
		})
		if err != nil {
			t.Errorf("%s: %v", folder, err)
		}
	}
	run(t, filepath.Join(root, "usr/share"), `
		test -x tallygate/hooks/dnsmasq
		ls man/man8/tallygate.8.gz bash-completion/completions/tallygate zsh/vendor-completions/_tallygate \
			fish/vendor_completions.d/tallygate.fish doc/tallygate/docs/../configs/reference.yaml \
			doc/tallygate/docs/../packaging/schema/openapi.json doc/tallygate/LICENSE doc/tallygate/NOTICES`)
}

func TestTheRPMInstallsIntoAnEmptyRoot(t *testing.T) {
	rig.NeedRoot(t)
	rig.NeedTools(t, "rpm", "systemd-sysusers")
	root := t.TempDir()
	if said := run(t, root, `rpm --root "$PWD" -i "$1"`, rpmOf(t, version, runtime.GOARCH)); strings.Contains(said, "/bin/sh") {
		t.Errorf("rpm says:\n%s", said)
	}
	expectIn(t, run(t, root, `rpm --root "$PWD" --verify tallygate; usr/bin/tallygate version; usr/bin/tallygate demo`), version)
	expectIn(t, run(t, root, `mkdir -p etc; systemd-sysusers --root "$PWD"; cat etc/passwd`), "tallygate:x:")
	run(t, root, `rpm --root "$PWD" -e tallygate; test ! -e usr/bin/tallygate`)
}

func TestTheArm64BinaryRunsTheDemo(t *testing.T) {
	rig.NeedTools(t, "qemu-aarch64-static")
	printed := run(t, unpackDeb(t, "arm64"), `for command in version demo; do qemu-aarch64-static usr/bin/tallygate $command; done`)
	expectIn(t, printed, "linux/arm64")
}
