package daemon

import (
	"os"
	"path/filepath"

	"tallygate/agent/identity"
	"tallygate/lab/rig"
)

// Reboot takes away what a stopped agent would lose in one: its pins, and the runtime folder's witnesses.
func (s *Site) Reboot() {
	s.t.Helper()
	witnesses, _ := filepath.Glob(s.Socket() + "*" + identity.Suffix) // the pattern is sound
	for _, path := range witnesses {
		rig.Check(s.t, os.Remove(path))
	}
	if s.pinDir != "" {
		rig.Check(s.t, os.RemoveAll(s.pinDir))
	}
}

// CopyFolder puts a copy of one folder in the place of another, as an operator or a snapshot would.
func (s *Site) CopyFolder(from, to string) {
	s.t.Helper()
	rig.Check(s.t, os.RemoveAll(to))
	rig.Check(s.t, os.CopyFS(to, os.DirFS(from)))
}
