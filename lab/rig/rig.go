// Package rig holds what tests in every package share: saying what a test needs from the
// machine, finding the project's folders, and waiting on conditions.
package rig

import (
	"os"
	"os/exec"
	"path/filepath"
	"testing"
	"time"
)

// Patience is how long a test waits for something that should happen promptly.
// It is generous because it costs time only when the test is about to fail.
const Patience = 60 * time.Second

// Missing skips a test that this machine cannot run. In CI it fails the test instead.
func Missing(t testing.TB, what string) {
	t.Helper()
	if os.Getenv("CI") != "" {
		t.Fatalf("CI must provide %s", what)
	}
	t.Skipf("needs %s", what)
}

// NeedRoot requires the test to run as root.
func NeedRoot(t testing.TB) {
	t.Helper()
	if os.Geteuid() != 0 {
		Missing(t, "root")
	}
}

// NeedTools requires programs on the PATH.
func NeedTools(t testing.TB, names ...string) {
	t.Helper()
	for _, name := range names {
		if _, err := exec.LookPath(name); err != nil {
			Missing(t, "the program "+name)
		}
	}
}

// Root returns the top folder of the checkout.
func Root(t Failer) string {
	t.Helper()
	dir, err := os.Getwd()
	for err == nil && dir != filepath.Dir(dir) {
		if _, missing := os.Stat(filepath.Join(dir, "go.mod")); missing == nil {
			return dir
		}
		dir = filepath.Dir(dir)
	}
	t.Fatalf("no go.mod above the working directory (%v)", err)
	return ""
}

// NoCaptures is the one reason for a skip that CI accepts: the public captures have their
// own licences, so a checkout does not hold them and cannot fetch them.
const NoCaptures = "needs the public captures in ../shared/captures"

// PublicCaptures returns the folder of public captures beside the checkout, or skips the test.
func PublicCaptures(t testing.TB) string {
	t.Helper()
	dir := filepath.Join(Root(t), "..", "shared", "captures")
	if _, err := os.Stat(dir); err != nil {
		t.Skip(NoCaptures)
	}
	return dir
}

// Failer is a test, or a program that uses the lab.
type Failer interface {
	Helper()
	Fatalf(format string, args ...any)
}

// Eventually waits until the condition holds, and fails the test if it never does.
func Eventually(t Failer, what string, condition func() bool) {
	t.Helper()
	deadline := time.Now().Add(Patience)
	poll := time.NewTicker(5 * time.Millisecond)
	defer poll.Stop()
	for !condition() {
		if (<-poll.C).After(deadline) {
			t.Fatalf("gave up waiting until %s", what)
		}
	}
}

// Check fails the test if err is not nil.
func Check(t Failer, err error) {
	t.Helper()
	if err != nil {
		t.Fatalf("%v", err)
	}
}
