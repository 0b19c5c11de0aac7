package identity

import (
	"os"
	"path/filepath"
	"testing"

	"tallygate/lab/rig"
	"tallygate/platform/datapath"
	"tallygate/spool"
)

func TestVerdicts(t *testing.T) {
	agreeing := testimony{Version: testimonyVersion, Spool: 1, Generation: 2, Boot: 3, Place: 4, Progress: spool.Progress{Commits: 100}}
	with := func(change func(*testimony)) testimony {
		changed := agreeing
		change(&changed)
		return changed
	}
	ahead := with(func(t *testimony) { t.Commits++ })
	otherGeneration := with(func(t *testimony) { t.Generation, t.Commits = 9, 5 })
	stranger := with(func(t *testimony) { t.Spool, t.Generation, t.Place = 9, 9, 9 })
	for name, c := range map[string]struct {
		change func(*evidence)
		want   Verdict
	}{
		"a kill":                            {func(e *evidence) { e.runtime = agreeing }, Newest},
		"a kill between commit and note":    {func(e *evidence) { e.runtime, e.progress.Commits = agreeing, 101 }, Newest},
		"only the maps are left":            {func(e *evidence) { e.pinned = agreeing }, Newest},
		"an upgrade":                        {func(e *evidence) { e.lineage, e.sameEpoch = lineage{}, true }, Newest},
		"a reboot":                          {func(*evidence) {}, Unknown},
		"a reboot, with a lasting folder":   {func(e *evidence) { e.runtime, e.boot = agreeing, 8 }, Unknown},
		"the maps have gone":                {func(e *evidence) { e.runtime, e.pinsLost = agreeing, true }, Unknown},
		"another agent had the socket":      {func(e *evidence) { e.runtime = stranger }, Unknown},
		"a kill right after a new identity": {func(e *evidence) { e.runtime, e.Heard = otherGeneration, []testimony{otherGeneration} }, Unknown},
		"back at an earlier socket":         {func(e *evidence) { e.runtime, e.Ancestors = otherGeneration, []ancestor{{7, 50}, {9, 5}} }, Unknown},
		"an ancestor went on elsewhere":     {func(e *evidence) { e.runtime, e.Ancestors = otherGeneration, []ancestor{{9, 4}} }, Stale},
		"the folder is ahead":               {func(e *evidence) { e.runtime, e.pinned = ahead, agreeing }, Stale},
		"the maps are ahead":                {func(e *evidence) { e.runtime, e.pinned = agreeing, ahead }, Stale},
		"a lasting folder is ahead":         {func(e *evidence) { e.runtime, e.boot = ahead, 8 }, Stale},
		"an older copy has run meanwhile":   {func(e *evidence) { e.runtime = otherGeneration }, Stale},
		"another state has used the maps":   {func(e *evidence) { e.pinned, e.sameEpoch = stranger, true }, Stale},
		"a copy from before an upgrade":     {func(e *evidence) { e.lineage, e.runtime = lineage{}, agreeing }, Stale},
		"spool restore, on a new machine":   {func(e *evidence) { e.Restored = true }, Stale},
		"an emptied state folder":           {func(e *evidence) { e.lineage, e.progress.Commits, e.runtime = lineage{}, 0, agreeing }, Fresh},
	} {
		e := evidence{lineage: lineage{Spool: 1, Generation: 2}, progress: agreeing.Progress, boot: 3, place: 4}
		c.change(&e)
		got := e.verdict()
		if got != c.want {
			t.Errorf("%s: the state is %v, want %v", name, got, c.want)
		}
	}
}

func TestARuntimeWitnessIsOneAgentsAndItsCopyIsVoid(t *testing.T) {
	path := filepath.Join(t.TempDir(), "run", "control.sock"+Suffix)
	noted := testimony{Version: testimonyVersion, Spool: 1}
	size := len(noted.encode())
	if size != datapath.WitnessSize {
		t.Fatalf("a testimony has %d bytes", size)
	}
	restart := func(want testimony) {
		t.Helper()
		file, said, err := takeRuntimeFile(path)
		rig.Check(t, err)
		defer file.file.Close()
		if said != want {
			t.Errorf("it says %+v, want %+v", said, want)
		}
		rig.Check(t, file.write(noted))
		_, _, err = takeRuntimeFile(path)
		if err == nil {
			t.Error("a second agent took it")
		}
	}
	restart(testimony{})
	copied, err := os.ReadFile(path)
	rig.Check(t, err)
	restart(noted)
	rig.Check(t, os.WriteFile(path, copied, 0o644))
	restart(testimony{})
}
