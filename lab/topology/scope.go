// Package topology builds networks out of namespaces, sends traffic across them, and counts it
// with the kernel's own counters. Namespaces and mounts are held only by descriptors, so
// nothing is left behind when the process dies.
package topology

import (
	"fmt"
	"slices"

	"tallygate/lab/rig"
)

// T is the part of testing.TB that the rig uses. Programs get one from Run.
type T interface {
	rig.Failer
	Cleanup(func())
}

// Run lets a program use the rig. It returns the first failure, after cleaning up.
func Run(work func(T)) (err error) {
	var s scope
	defer func() {
		switch stopped := recover().(type) {
		case nil:
		case failure:
			err = stopped.error
		default:
			panic(stopped)
		}
	}()
	defer s.cleanUp()
	work(&s)
	return nil
}

type failure struct{ error }

type scope struct{ cleanups []func() }

func (*scope) Helper()                           {}
func (s *scope) Cleanup(cleanup func())          { s.cleanups = append(s.cleanups, cleanup) }
func (*scope) Fatalf(format string, args ...any) { panic(failure{fmt.Errorf(format, args...)}) }

func (s *scope) cleanUp() {
	for _, cleanup := range slices.Backward(s.cleanups) {
		cleanup()
	}
}

func check(t T, doing string, err error) {
	t.Helper()
	if err != nil {
		t.Fatalf("%s: %v", doing, err)
	}
}
