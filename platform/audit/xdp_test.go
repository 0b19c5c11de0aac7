package audit

import (
	"testing"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"

	"tallygate/lab/rig"
)

func TestAnXDPProgramIsJudgedByItsVerdicts(t *testing.T) {
	rig.NeedRoot(t)
	const drop, pass, transmit = 1, 2, 3
	either := func(verdict int32) asm.Instructions {
		return asm.Instructions{
			asm.Mov.Imm(asm.R6, verdict),
			asm.FnGetPrandomU32.Call(),
			asm.JEq.Imm(asm.R0, 0, "end"),
			asm.LoadImm(asm.R1, 1<<40, asm.DWord),
			asm.Mov.Imm(asm.R6, pass),
			asm.Mov.Reg(asm.R0, asm.R6).WithSymbol("end"),
		}
	}
	table, err := ebpf.NewMap(&ebpf.MapSpec{Type: ebpf.ProgramArray, KeySize: 4, ValueSize: 4, MaxEntries: 1})
	rig.Check(t, err)
	defer func() { rig.Check(t, table.Close()) }()
	for name, c := range map[string]struct {
		code     asm.Instructions
		forwards bool
	}{
		"passes or drops":     {either(drop), false},
		"passes or transmits": {either(transmit), true},
		"redirects":           {asm.Instructions{asm.Mov.Imm(asm.R0, pass), asm.Mov.Imm(asm.R1, 1), asm.Mov.Imm(asm.R2, 0), asm.FnRedirect.Call()}, true},
		"calls another": {
			asm.Instructions{asm.LoadMapPtr(asm.R2, table.FD()), asm.Mov.Imm(asm.R3, 0), asm.FnTailCall.Call(), asm.Mov.Imm(asm.R0, pass)}, true,
		},
	} {
		program, err := ebpf.NewProgram(&ebpf.ProgramSpec{Type: ebpf.XDP, Instructions: append(c.code, asm.Return())})
		rig.Check(t, err)
		info, err := program.Info()
		rig.Check(t, err)
		id, _ := info.ID()
		if mayForward(uint32(id)) != c.forwards {
			t.Errorf("of a program that %s, mayForward is not %v", name, c.forwards)
		}
		rig.Check(t, program.Close())
	}
}
