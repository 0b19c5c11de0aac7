package datapath

import (
	"bytes"
	"encoding/binary"
	"os"
	"os/exec"
	"path/filepath"
	"testing"

	"tallygate/lab/rig"
)

func TestBuildGivesTheCommittedObject(t *testing.T) {
	rig.NeedTools(t, "clang-14", "llvm-strip-14")
	// From another folder, so that a path in the object would show.
	dir := t.TempDir()
	rig.Check(t, os.CopyFS(dir, os.DirFS("bpf")))
	built := filepath.Join(dir, "datapath.o")
	if output, err := exec.CommandContext(t.Context(), "sh", filepath.Join(dir, "build.sh"), built).CombinedOutput(); err != nil {
		t.Fatalf("%v: %s", err, output)
	}
	rebuilt, err := os.ReadFile(built)
	rig.Check(t, err)
	if !bytes.Equal(rebuilt, object) {
		t.Error("datapath.o is not what bpf/ compiles to; run: go generate ./platform/datapath")
	}
}

// A later version adopts these maps. If this test has to change, so does layoutVersion.
func TestLayoutOfPinnedMaps(t *testing.T) {
	spec, err := readSpec()
	rig.Check(t, err)
	spec.Maps["flows"] = spec.Maps[activeFlowsMap].InnerMap
	for name, want := range map[string][2]int{
		"flows":           {binary.Size(flowKey{}), binary.Size(flowValue{})},
		"interfaces":      {4, binary.Size(interfaceEntry{})},
		"pcn_settings":    {4, binary.Size(pcnSettingsEntry{})},
		"pcn_sources":     {binary.Size(prefixKey{}), binary.Size(aggregateEntry{})},
		"pcn_sightings":   {binary.Size(sightingKey{}), 8},
		"pcn_flows":       {binary.Size(pcnFlowKey{}), binary.Size(admissionEntry{})},
		"pcn_meters":      {16, binary.Size(meterEntry{})},
		"credit_throttle": {4, binary.Size(throttleEntry{})},
		"seen":            {4, binary.Size(SeenFrames{})},
		"link_facts":      {4, binary.Size(factsEntry{})},
		"link_stations":   {binary.Size(stationKey{}), 4},
		"credit_forwards": {binary.Size(forwardKey{}), binary.Size(forwardEntry{})},
		"counters":        {4, 8},
		"fragments":       {64, 40},

		"credit_accounts": {4, binary.Size(accountEntry{})},
		"credit_annexes":  {4, binary.Size(annexEntry{})},
		"credit_exchange": {4, binary.Size(exchangeEntry{})},
		"credit_filters":  {binary.Size(filterKey{}), binary.Size(ruleEntry{})},
		"credit_hosts":    {binary.Size(prefixKey{}), binary.Size(bindingEntry{})},
		"credit_settings": {4, binary.Size(settingsEntry{})},
	} {
		if m := spec.Maps[name]; [2]int{int(m.KeySize), int(m.ValueSize)} != want {
			t.Errorf("%s has keys of %d and values of %d octets, want %v", name, m.KeySize, m.ValueSize, want)
		}
	}
}
