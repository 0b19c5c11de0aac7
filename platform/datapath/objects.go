package datapath

import (
	"bytes"
	_ "embed" // for the compiled programs
	"errors"
	"fmt"
	"maps"
	"strings"

	"github.com/cilium/ebpf"

	"tallygate/platform/host"
)

//go:generate bpf/build.sh datapath.o

// object is little-endian, as amd64 and arm64 are.
//
//go:embed datapath.o
var object []byte

// direction is enum direction in bpf/packet.h.
type direction uint8

const (
	ingress direction = iota
	egress
)

var directions = [...]direction{ingress, egress}

func (d direction) String() string { return [...]string{"ingress", "egress"}[d] }

// programs holds the program for each direction.
type programs [len(directions)]*ebpf.Program

// objects is this version's programs, and the maps that it shares with the versions before it.
type objects struct {
	programs    programs
	interfaces  *ebpf.Map
	counters    *ebpf.Map
	seen        *ebpf.Map
	activeFlows *ebpf.Map
	collection  *ebpf.Collection
}

func readSpec() (*ebpf.CollectionSpec, error) {
	spec, err := ebpf.LoadCollectionSpecFromReader(bytes.NewReader(object))
	if err != nil {
		return nil, fmt.Errorf("read the built-in eBPF programs: %w", err)
	}
	return spec, nil
}

// choosePrograms takes what is not needed out of the spec, and names the programs to attach.
func choosePrograms(spec *ebpf.CollectionSpec, withCredit bool) (in, out string) {
	const plain, credit = "tallygate_", "credit_"
	kept, dropped := plain, credit
	if withCredit {
		kept, dropped = credit, plain
	}
	maps.DeleteFunc(spec.Programs, func(name string, _ *ebpf.ProgramSpec) bool { return strings.HasPrefix(name, dropped) })
	maps.DeleteFunc(spec.Maps, func(name string, _ *ebpf.MapSpec) bool { return strings.HasPrefix(name, dropped) })
	return kept + "in", kept + "out"
}

// loadObjects loads the programs. Each map that they declare is adopted if it is pinned and
// made if it is not, so a new map needs no new layout version.
func loadObjects(pins *pinDir, options Options) (*objects, error) {
	spec, err := readSpec()
	if err != nil {
		return nil, err
	}
	in, out := choosePrograms(spec, options.Subscribers)
	pinned := make(map[string]*ebpf.Map)
	for name, mapSpec := range spec.Maps {
		if name == exchangeMap {
			continue // it holds nothing between calls
		}
		if !options.PCN && shrinkUnusedPCN(pins, name, mapSpec) {
			continue
		}
		if pinned[name], err = pins.adopt(name, mapSpec); err != nil {
			return nil, err
		}
	}
	collection, err := ebpf.NewCollectionWithOptions(spec, ebpf.CollectionOptions{MapReplacements: pinned})
	if refusal := (*ebpf.VerifierError)(nil); errors.As(err, &refusal) {
		// Its verifier takes more from a process that has this capability.
		mend := host.Require("on this kernel the eBPF datapath", host.BPF, host.NetAdmin, host.Perfmon)
		return nil, errors.Join(fmt.Errorf("the kernel refused the eBPF programs, which need Linux 6.1 or later: %w", err), mend)
	}
	if err != nil {
		return nil, fmt.Errorf("load the eBPF programs: %w", err)
	}
	return &objects{
		programs:    programs{ingress: collection.Programs[in], egress: collection.Programs[out]},
		interfaces:  pinned["interfaces"],
		counters:    pinned["counters"],
		seen:        pinned["seen"],
		activeFlows: pinned[activeFlowsMap],
		collection:  collection,
	}, nil
}
