package datapath

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"
)

var tcxTypes = [...]ebpf.AttachType{ingress: ebpf.AttachTCXIngress, egress: ebpf.AttachTCXEgress}

// tcxHooks attaches with TCX links. Their pins hold them, so they cost no descriptor.
type tcxHooks struct {
	folder string
}

// haveTCX asks the kernel about the loopback interface, which every namespace has.
func haveTCX() bool {
	const loopback = 1
	_, err := link.QueryPrograms(link.QueryOptions{Target: loopback, Attach: ebpf.AttachTCXIngress})
	return err == nil
}

func (t tcxHooks) pin(index int, d direction) string {
	return filepath.Join(t.folder, fmt.Sprintf("%d_%s", index, d))
}

func (t tcxHooks) attach(index int, programs programs) (adopted bool, err error) {
	adopted = true
	for _, d := range directions {
		// A process that was killed in moveToFront has left a successor.
		successor := t.pin(index, d) + successorSuffix
		adopted = adopted && !exists(successor)
		err = removeLink(successor)
		if err != nil {
			return false, err
		}
		found := t.placeIn(index, d)
		switch found {
		case first:
			err = t.update(index, d, programs[d])
		case behind:
			err = t.moveToFront(index, d, programs[d])
		case absent:
			err = t.create(index, d, programs[d])
		}
		if err != nil {
			return false, err
		}
		adopted = adopted && found == first
	}
	return adopted, nil
}

func (t tcxHooks) update(index int, d direction, program *ebpf.Program) error {
	pinned, err := link.LoadPinnedLink(t.pin(index, d), nil)
	if err != nil {
		return err
	}
	defer pinned.Close()
	return pinned.Update(program)
}

func (t tcxHooks) create(index int, d direction, program *ebpf.Program) error {
	err := removeLink(t.pin(index, d))
	if err != nil {
		return err
	}
	// At the head, because a program before ours could end the packet's run.
	created, err := link.AttachTCX(link.TCXOptions{Interface: index, Program: program, Attach: tcxTypes[d], Anchor: link.Head()})
	if err != nil {
		return err
	}
	defer created.Close()
	return created.Pin(t.pin(index, d))
}

func (t tcxHooks) detach(index int) (err error) {
	for _, d := range directions {
		err = errors.Join(err, removeLink(t.pin(index, d)), removeLink(t.pin(index, d)+successorSuffix))
	}
	return err
}

func removeLink(pin string) error {
	pinned, err := link.LoadPinnedLink(pin, nil)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	if err != nil {
		return err
	}
	defer pinned.Close()
	// Unpinning alone would leave the program running for a moment, beside its successor.
	if err := pinned.Detach(); err != nil {
		return err
	}
	return pinned.Unpin()
}

func (t tcxHooks) attached() ([]int, error) {
	pins, err := os.ReadDir(t.folder)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	var indexes []int
	for _, pin := range pins {
		number, _, _ := strings.Cut(pin.Name(), "_")
		if index, err := strconv.Atoi(number); err == nil {
			indexes = append(indexes, index)
		}
	}
	return slices.Compact(indexes), nil
}
