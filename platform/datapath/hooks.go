package datapath

import (
	"errors"
	"fmt"
)

// Method is a way to attach the programs.
type Method string

// The methods. The zero value is Auto too.
const (
	Auto   Method = "auto" // TCX where the kernel has it
	TCX    Method = "tcx"
	Clsact Method = "clsact"
)

// hooks puts the programs on interfaces, in a way that outlives the process.
type hooks interface {
	// attach puts the programs first, in place of an earlier process's, with no packet seen twice.
	// It reports whether there were such programs, first in both directions. Then no packet is missed either.
	attach(index int, programs programs) (adopted bool, err error)
	place(index int) place
	// detach does nothing if there is nothing to remove.
	detach(index int) error
	// attached lists the interfaces, present or gone, with anything to remove.
	attached() ([]int, error)
}

// chooseHooks returns the hooks to use, and the kind that an earlier process may have used instead.
func chooseHooks(method Method, pins *pinDir) (chosen, other hooks, err error) {
	tcx, clsact := tcxHooks{pins.linksPath()}, newClsactHooks(pins.path)
	switch {
	case method != "" && method != Auto && method != TCX && method != Clsact:
		return nil, nil, fmt.Errorf("datapath.attach is %q, and must be auto, tcx or clsact", method)
	case method != Clsact && haveTCX():
		return tcx, clsact, nil
	case method == TCX:
		return nil, nil, errors.New("datapath.attach is tcx, which needs Linux 6.6 or later; set it to auto")
	default:
		return clsact, tcx, nil
	}
}

func detachAll(h hooks) error {
	indexes, err := h.attached()
	for _, index := range indexes {
		if failure := h.detach(index); failure != nil {
			err = errors.Join(err, fmt.Errorf("detach from interface %d: %w", index, failure))
		}
	}
	return err
}
