package daemon

import (
	"os"

	"tallygate/agent/identity"
	"tallygate/lab/rig"
)

// Reboot takes away what a stopped agent would lose in one: its pins, and the runtime folder's witness.
func (s *Site) Reboot() {
	s.t.Helper()
	rig.Check(s.t, os.RemoveAll(s.Socket()+identity.Suffix))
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
