package doctor

import (
	"log/slog"
	"os"
	"os/exec"
	"path/filepath"
	"testing"

	"tallygate/agent/config"
	"tallygate/lab/rig"
	"tallygate/platform/alarm"
	"tallygate/spool"
)

func configured(t *testing.T, text string) string {
	file := filepath.Join(t.TempDir(), "my file.yaml")
	rig.Check(t, os.WriteFile(file, []byte(text), 0o600))
	return file
}

func openSpool(t *testing.T, dir string) *spool.Spool {
	log := slog.New(slog.DiscardHandler)
	store, err := spool.Open(spool.Options{Dir: dir, MaxSize: 16 << 20, Alarms: alarm.NewSet(log), Log: log})
	rig.Check(t, err)
	return store
}

func TestTheSpoolMovesOnlyWhenTheAgentHasStopped(t *testing.T) {
	rig.NeedTools(t, "flock", "sed")
	from, to := filepath.Join(t.TempDir(), "it's here"), filepath.Join(t.TempDir(), "new")
	file := configured(t, "# a gateway\nstate_dir: "+from+" # for now\nspool: {max_size: 16MiB}\n")
	stateDir := func() string {
		loaded, err := config.LoadFile(file)
		rig.Check(t, err)
		return string(loaded.StateDir)
	}
	store := openSpool(t, from)
	var update spool.Update
	update.Put("test", []byte("key"), []byte("kept"))
	rig.Check(t, store.Commit(&update))

	command := moveSpool(from, to, file)
	if exec.Command("sh", "-c", command).Run() == nil || stateDir() != from {
		t.Fatalf("%s moved a spool that is in use", command)
	}
	rig.Check(t, store.Close())
	if output, err := exec.Command("sh", "-c", command).CombinedOutput(); err != nil || stateDir() != to {
		t.Fatalf("%s: %v: %s", command, err, output)
	}
	store = openSpool(t, to)
	defer store.Close()
	if value, err := store.Get("test", []byte("key")); string(value) != "kept" {
		t.Errorf("the moved spool has %q, %v", value, err)
	}
	if left := sizeOfFiles(from); left > 0 {
		t.Errorf("%d bytes stayed behind", left)
	}
}

func TestNoCommandRewritesWhatItDoesNotUnderstand(t *testing.T) {
	for _, text := range []string{
		"{state_dir: /run/a}", "state_dir:\n  /run/a", "state_dir: >-\n  /run/a", "state_dir: &dir /run/a", "{\nstate_dir: /run/a,\nspool: {}}",
	} {
		if command := moveSpool("/run/a", "/srv/a", configured(t, text)); command != "" {
			t.Errorf("%q: got %s", text, command)
		}
	}
}

func TestNoFolderInMemoryOrInUseIsOffered(t *testing.T) {
	if dir := lastingDir([]string{"/dev/shm/not/yet", filepath.Dir(configured(t, ""))}); dir != "" {
		t.Errorf("got %s", dir)
	}
}
