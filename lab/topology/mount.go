package topology

import "golang.org/x/sys/unix"

// BPFFS returns the root of a new BPF file system, for pin folders.
func BPFFS(t T) string { return newFileSystem(t, "bpf", nil) }

// TmpFS returns the root of a new disk in memory, of a size such as 24m.
func TmpFS(t T, size string) string {
	return newFileSystem(t, "tmpfs", map[string]string{"size": size})
}

// newFileSystem mounts it nowhere, so it ends with this process. Other processes of the same user
// reach it by the same path.
func newFileSystem(t T, kind string, options map[string]string) (root string) {
	t.Helper()
	needRoot(t)
	config, err := unix.Fsopen(kind, unix.FSOPEN_CLOEXEC)
	check(t, "open a file system of type "+kind, err)
	defer unix.Close(config) //nolint:errcheck // nothing was written
	for name, value := range options {
		check(t, "set its "+name, unix.FsconfigSetString(config, name, value))
	}
	check(t, "create a file system of type "+kind, unix.FsconfigCreate(config))
	mount, err := unix.Fsmount(config, unix.FSMOUNT_CLOEXEC, 0)
	check(t, "mount a file system of type "+kind, err)
	t.Cleanup(func() { _ = unix.Close(mount) })
	return descriptorPath(mount)
}
