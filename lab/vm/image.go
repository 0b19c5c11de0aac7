package vm

import (
	"bytes"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"tallygate/lab/rig"
)

// BusyBox's programs come last on the PATH, so that a program from the host hides its namesake.
const initScript = `#!/busybox/busybox sh
/busybox/busybox --install -s /busybox
export PATH=/bin:/busybox HOME=/tmp CI=1 %s=1
(
	set -e
	mkdir -p /proc /sys /dev /run /tmp /var
	chmod 1777 /tmp
	ln -s /run /var/run
	ln -s /busybox/sh /bin/sh
	mount -t proc proc /proc
	mount -t sysfs sysfs /sys
	mount -t devtmpfs dev /dev
	mount -t bpf bpf /sys/fs/bpf
	for module in %s; do insmod $module; done
	ip link set lo up
	cd %s
	env %s /bin/tests -test.v -test.timeout %s -test.run %s -test.skip %s
)
echo "%s$?"
# Setting the terminal waits until its output has left.
stty onlcr
reboot -f
`

func buildImage(t *testing.T, tests string, options Options) []byte {
	t.Helper()
	image := &archive{t: t, has: map[string]bool{"/": true}}
	image.addProgram("busybox", "/busybox")
	image.addProgram(tests, "/bin")
	for _, program := range options.Programs {
		image.addProgram(program, "/bin")
	}
	for _, path := range append([]string{filepath.Join(rig.Root(t), "go.mod")}, options.Files...) {
		image.addTree(path)
	}
	modules, err := loadOrder(filepath.Join(kernelDir, "modules"), options.Modules)
	rig.Check(t, err)
	for _, module := range modules {
		image.addTree(module)
	}
	dir, err := os.Getwd()
	rig.Check(t, err)
	image.add(dir, unix.S_IFDIR, nil)
	var env []string
	for _, variable := range options.Env {
		env = append(env, quoted(variable))
	}
	image.add("/init", unix.S_IFREG, fmt.Appendf(nil, initScript,
		insideFlag, strings.Join(modules, " "), quoted(dir), strings.Join(env, " "), guestLimit, quoted(options.Run), quoted(options.Skip), exitMarker))
	image.write("TRAILER!!!", 0, nil)
	return image.Bytes()
}

func quoted(word string) string {
	return "'" + strings.ReplaceAll(word, "'", `'\''`) + "'"
}

// archive is an initramfs: a cpio archive in the newc format.
type archive struct {
	bytes.Buffer
	t   *testing.T
	has map[string]bool
}

var libraryPath = regexp.MustCompile(`(/\S+) \(0x`)

func (a *archive) addProgram(name, dir string) {
	path, err := exec.LookPath(name)
	rig.Check(a.t, err)
	a.addFile(path, filepath.Join(dir, filepath.Base(name)))
	listing, _ := exec.CommandContext(a.t.Context(), "ldd", path).Output() // fails on a static program
	for _, library := range libraryPath.FindAllStringSubmatch(string(listing), -1) {
		a.addFile(library[1], library[1])
	}
}

func (a *archive) addTree(root string) {
	root, err := filepath.Abs(root)
	rig.Check(a.t, err)
	rig.Check(a.t, filepath.WalkDir(root, func(path string, entry fs.DirEntry, err error) error {
		if err == nil && !entry.IsDir() {
			a.addFile(path, path)
		}
		return err
	}))
}

func (a *archive) addFile(from, to string) {
	content, err := os.ReadFile(from)
	rig.Check(a.t, err)
	a.add(to, unix.S_IFREG, content)
}

func (a *archive) add(path string, kind uint32, content []byte) {
	if a.has[path] {
		return
	}
	a.has[path] = true
	a.add(filepath.Dir(path), unix.S_IFDIR, nil)
	a.write(path[1:], kind|0o755, content)
}

func (a *archive) write(name string, mode uint32, content []byte) {
	// Inode, mode, owner, group, links, time, size, four device numbers, name size, checksum.
	fmt.Fprintf(a, "070701%08x%08x%016x%08x%08x%08x%032x%08x%08x%s\x00",
		len(a.has), mode, 0, 1, 0, len(content), 0, len(name)+1, 0, name)
	a.align()
	a.Write(content)
	a.align()
}

func (a *archive) align() {
	a.Write(make([]byte, -a.Len()&3))
}
