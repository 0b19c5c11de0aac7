package datapath

import (
	"errors"
	"os"
	"slices"
	"strings"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"github.com/cilium/ebpf/link"
)

// successorSuffix names the pin of a link that is about to take over.
const successorSuffix = "_next"

// queue is the TCX programs of one direction of an interface, in the order in which they run.
type queue []link.AttachedProgram

// queueOn is empty on a kernel without TCX.
func queueOn(index int, d direction) queue {
	found, err := link.QueryPrograms(link.QueryOptions{Target: index, Attach: tcxTypes[d]})
	if err != nil {
		return nil
	}
	return found.Programs
}

// position returns how many programs run before the link with this pin, or -1 if it is not among them.
func (q queue) position(pin string) int {
	if len(q) == 0 {
		return -1
	}
	pinned, err := link.LoadPinnedLink(pin, nil)
	if err != nil {
		return -1
	}
	defer pinned.Close()
	info, err := pinned.Info()
	if err != nil {
		return -1
	}
	return slices.IndexFunc(q, func(p link.AttachedProgram) bool {
		id, _ := p.LinkID()
		return id == info.ID
	})
}

// isRival is false for the program of an agent with another pin folder, or the two would take turns for ever.
// Only a process with CAP_SYS_ADMIN may read a program's name.
func isRival(attached link.AttachedProgram) bool {
	program, err := ebpf.NewProgramFromID(attached.ID)
	if err != nil {
		return true
	}
	defer program.Close()
	info, err := program.Info()
	return err != nil || !strings.HasPrefix(info.Name, "tallygate_") && info.Name != "credit_in" && info.Name != "credit_out"
}

func (t tcxHooks) placeIn(index int, d direction) place {
	programs := queueOn(index, d)
	position := programs.position(t.pin(index, d))
	switch {
	case position < 0:
		return absent
	case slices.ContainsFunc(programs[:position], isRival):
		return behind
	default:
		return first
	}
}

func (t tcxHooks) place(index int) place {
	return min(t.placeIn(index, ingress), t.placeIn(index, egress))
}

// hasRivals reports whether the interface has a TCX program that is not ours.
func (t tcxHooks) hasRivals(index int) bool {
	for _, d := range directions {
		programs := queueOn(index, d)
		own := programs.position(t.pin(index, d))
		for position, program := range programs {
			if position != own && isRival(program) {
				return true
			}
		}
	}
	return false
}

// moveToFront puts a new link at the head in place of the pinned one. Adding or removing a link takes
// tens of milliseconds, in which packets would count twice or not at all. So both are done to links that
// hold an idle program, and ours changes sides between two quick updates, the old link's first.
func (t tcxHooks) moveToFront(index int, d direction, program *ebpf.Program) error {
	pin := t.pin(index, d)
	old, err := link.LoadPinnedLink(pin, nil)
	if err != nil {
		return err
	}
	defer old.Close()
	// The kernel takes a program only once in a queue.
	var idle [2]*ebpf.Program
	for i := range idle {
		idle[i], err = newIdleProgram()
		if err != nil {
			return err
		}
		defer idle[i].Close()
	}
	head, err := link.AttachTCX(link.TCXOptions{Interface: index, Program: idle[0], Attach: tcxTypes[d], Anchor: link.Head()})
	if err != nil {
		return err
	}
	defer head.Close()
	err = head.Pin(pin + successorSuffix)
	if err != nil {
		return err
	}
	err = old.Update(idle[1])
	if err != nil {
		return err
	}
	err = head.Update(program)
	if err != nil {
		return errors.Join(err, old.Update(program))
	}
	err = os.Rename(pin+successorSuffix, pin)
	if err != nil {
		return err
	}
	return old.Detach()
}

// newIdleProgram hands every packet to the next program.
func newIdleProgram() (*ebpf.Program, error) {
	const next = -1 // TCX_NEXT
	return ebpf.NewProgram(&ebpf.ProgramSpec{
		Name: "tallygate_idle", Type: ebpf.SchedCLS, Instructions: asm.Instructions{asm.Mov.Imm(asm.R0, next), asm.Return()},
	})
}
