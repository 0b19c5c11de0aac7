package daemon

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"sync"

	"tallygate/lab/rig"
)

var built struct {
	once sync.Once
	err  error
}

// Binary builds the command once and returns its path. TALLYGATE_BINARY names another to use.
func Binary(t rig.Failer) string {
	t.Helper()
	if binary := os.Getenv("TALLYGATE_BINARY"); binary != "" {
		return binary
	}
	root := rig.Root(t)
	binary := filepath.Join(root, ".cache", "tallygate")
	built.once.Do(func() {
		// Several test processes may build at once, so each moves its own copy into place.
		draft := fmt.Sprintf("%s.%d", binary, os.Getpid())
		if built.err = Build(root, draft); built.err == nil {
			built.err = os.Rename(draft, binary)
		}
	})
	rig.Check(t, built.err)
	return binary
}

// Build compiles the command from a checkout, with these further flags of go build.
func Build(root, binary string, flags ...string) error {
	compile := exec.Command("go", append(append([]string{"build", "-o", binary}, flags...), "./cmd/tallygate")...)
	compile.Dir, compile.Env = root, append(os.Environ(), "CGO_ENABLED=0")
	if output, err := compile.CombinedOutput(); err != nil {
		return fmt.Errorf("building tallygate: %w\n%s", err, output)
	}
	return nil
}
