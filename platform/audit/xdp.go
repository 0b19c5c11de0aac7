package audit

import (
	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
)

// xdpPass is the highest of the verdicts that forward nothing: XDP_ABORTED, XDP_DROP and XDP_PASS.
const xdpPass = 2

// mayForward reports false only if an XDP program is known to do no more than pass and drop.
// Reading a program takes CAP_SYS_ADMIN.
func mayForward(id uint32) bool {
	program, err := ebpf.NewProgramFromID(ebpf.ProgramID(id))
	if err != nil {
		return true
	}
	defer func() { _ = program.Close() }()
	info, err := program.Info()
	if err != nil {
		return true
	}
	code, err := info.Instructions()
	return err != nil || !onlyPassesAndDrops(code)
}

// registers has a bit for each one that is sure to hold a verdict which forwards nothing.
type registers uint16

// onlyPassesAndDrops follows every path through the main function to its verdict.
func onlyPassesAndDrops(code asm.Instructions) bool {
	steps := make(map[int]*asm.Instruction, len(code))
	for each := code.Iterate(); each.Next(); {
		steps[int(each.Offset)] = each.Ins
	}
	before := map[int]registers{0: 0}
	for pending := []int{0}; len(pending) > 0; pending = pending[1:] {
		at := pending[0]
		step := steps[at]
		if step == nil || mayGiveAnotherVerdict(step, before[at]) {
			return false
		}
		after := before[at].after(step)
		for _, next := range successors(step, at) {
			known, reached := before[next]
			if !reached {
				known = after
			}
			if !reached || known&after != known {
				before[next] = known & after
				pending = append(pending, next)
			}
		}
	}
	return true
}

func mayGiveAnotherVerdict(step *asm.Instruction, harmless registers) bool {
	switch step.OpCode.JumpOp() {
	case asm.Exit:
		return harmless&(1<<asm.R0) == 0
	case asm.Call:
		return step.IsBuiltinCall() && step.Constant == int64(asm.FnTailCall)
	case asm.Ja:
		return step.OpCode.Source() == asm.RegSource // to a place that is not known
	default:
		return false
	}
}

func (r registers) after(step *asm.Instruction) registers {
	const callersOwn = 1<<asm.R6 - 1
	operation, class := step.OpCode, step.OpCode.Class()
	switch {
	case operation.JumpOp() == asm.Call:
		return r &^ callersOwn
	case class.IsJump(), class.IsStore() && operation.Mode() == asm.MemMode:
		return r
	case class.IsStore(): // an atomic operation may fetch
		return r &^ (1<<asm.R0 | 1<<step.Src)
	case operation.ALUOp() == asm.Mov && operation.Source() == asm.ImmSource && uint64(step.Constant) <= xdpPass,
		operation.ALUOp() == asm.Mov && operation.Source() == asm.RegSource && r&(1<<step.Src) != 0:
		return r | 1<<step.Dst
	default:
		return r &^ (1 << step.Dst)
	}
}

// successors counts in the 8-octet slots by which jumps do.
func successors(step *asm.Instruction, at int) []int {
	next := at + int(step.Size()/asm.InstructionSize)
	jump := step.OpCode.JumpOp()
	switch {
	case jump == asm.Exit:
		return nil
	case jump == asm.InvalidJumpOp, jump == asm.Call:
		return []int{next}
	case jump == asm.Ja && step.OpCode.Class() == asm.Jump32Class:
		return []int{next + int(step.Constant)}
	case jump == asm.Ja:
		return []int{next + int(step.Offset)}
	default:
		return []int{next, next + int(step.Offset)}
	}
}
