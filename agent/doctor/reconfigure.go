package doctor

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"regexp"

	"tallygate/platform/audit"
	"tallygate/platform/host"
	"tallygate/spool"
)

// lastingDirs are the places to offer for a spool, best first. Some routers keep /var in memory.
var lastingDirs = []string{"/var/lib/tallygate", "/srv/tallygate", "/opt/tallygate"}

// stateDirLine matches a setting that has one line to itself, so that sed can replace it.
var stateDirLine = regexp.MustCompile(`(?m)^state_dir:[ \t]+["']?[\w./][^\n,]*$`)

// reconfigure returns the command for a finding that only another configuration mends.
// Where the choice is the operator's, as of the interface to bill on, that is the editor.
func reconfigure(f host.Finding, plan Plan, file string) string {
	if f.Level != host.Warning && f.Level != host.Broken {
		return ""
	}
	switch f.Check {
	case "conntrack_hardware_offload", "conntrack_flowtable", string(audit.AlarmFlowtable):
		return "" // a flowtable goes round every source
	case tmpfsCheck:
		if command := moveSpool(plan.StateDir, lastingDir(lastingDirs), file); command != "" {
			return command
		}
	}
	return "${EDITOR:-vi} " + host.Quote(file)
}

// lastingDir returns the first folder that would be on a disk and is not in use, if any.
func lastingDir(candidates []string) string {
	for _, dir := range candidates {
		entries, err := os.ReadDir(dir)
		unused := errors.Is(err, fs.ErrNotExist) || err == nil && len(entries) == 0
		if system, err := host.FileSystemOf(dir); unused && err == nil && !system.Volatile && !system.ReadOnly {
			return dir
		}
	}
	return ""
}

// moveSpool returns a command that takes the spool to another folder and names that in the file,
// or "" if that cannot be done safely.
func moveSpool(from, to, file string) string {
	text, err := os.ReadFile(file)
	if err != nil || to == "" || !stateDirLine.Match(text) {
		return ""
	}
	edit := fmt.Sprintf("sed -i --follow-symlinks %s %s", host.Quote("s|^state_dir:.*|state_dir: "+to+"|"), host.Quote(file))
	store := spool.Path(from)
	if _, err := os.Stat(store); errors.Is(err, fs.ErrNotExist) {
		return edit
	}
	// A running agent holds this lock. A copy made under it would bill its records a second time.
	return fmt.Sprintf("flock --verbose -n %s cp -aT %s/ %s && %s && rm %[2]s/spool.*", host.Quote(store), host.Quote(from), host.Quote(to), edit)
}
