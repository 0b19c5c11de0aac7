package datapath

import (
	"encoding/binary"
	"testing"

	"tallygate/lab/rig"
)

func TestRefusalsHaveTheLayoutOfThePrograms(t *testing.T) {
	spec, err := readSpec()
	rig.Check(t, err)
	table := spec.Maps["credit_refusals"]
	if int(table.KeySize) != len(RefusalKey{}) || binary.Size(flowKey{}) != len(RefusalKey{}) || int(table.ValueSize) != binary.Size(Refusal{}) {
		t.Errorf("the programs have keys of %d bytes and values of %d", table.KeySize, table.ValueSize)
	}
}
