package datapath

import (
	"errors"
	"fmt"
	"hash/crc32"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// A filter's name records whether we made its qdisc, so that this is known even without the pins.
const (
	filterName         = "tallygate"
	filterNameOwnQdisc = "tallygate+qdisc"
	// Ours comes first, because a filter before it could end the packet's run.
	filterPriority = 1
	// A dump is void if the kernel's list changed meanwhile.
	dumpAttempts = 10
)

var filterParents = [...]uint32{ingress: netlink.HANDLE_MIN_INGRESS, egress: netlink.HANDLE_MIN_EGRESS}

// errCollision means that another program holds the place that our filters need.
var errCollision = errors.New("its clsact hook is taken")

// clsactHooks attaches as filters of a clsact qdisc.
type clsactHooks struct {
	// handle tells our filters from those of an agent with another pin folder.
	handle uint32
}

func newClsactHooks(pinDir string) clsactHooks {
	// The kernel takes a handle to be a positive int.
	return clsactHooks{handle: crc32.ChecksumIEEE([]byte(pinDir))>>1 | 1}
}

func clsactQdisc(index int) netlink.Qdisc {
	return &netlink.Clsact{QdiscAttrs: netlink.QdiscAttrs{
		LinkIndex: index, Handle: netlink.MakeHandle(0xffff, 0), Parent: netlink.HANDLE_CLSACT,
	}}
}

// survey is the filters on an interface.
type survey struct {
	ours     []netlink.Filter
	others   int
	ownQdisc bool
	// overtaken says, for each direction, that another tool's filter runs before ours.
	overtaken [len(directions)]bool
}

func (c clsactHooks) survey(index int) (survey, error) {
	var found survey
	for d, parent := range filterParents {
		filters, err := netlink.FilterList(&netlink.Device{LinkAttrs: netlink.LinkAttrs{Index: index}}, parent)
		if err != nil {
			return survey{}, fmt.Errorf("list tc filters: %w", err)
		}
		rivals := false
		for _, filter := range filters { // in the order in which they run
			bpf, isBPF := filter.(*netlink.BpfFilter)
			anAgents := isBPF && (bpf.Name == filterName || bpf.Name == filterNameOwnQdisc)
			if !anAgents || bpf.Handle != c.handle {
				chain := filter.Attrs().Chain
				rivals = rivals || !anAgents && (chain == nil || *chain == 0)
				found.others++
				continue
			}
			found.overtaken[d] = rivals
			found.ours = append(found.ours, c.filter(index, parent, -1, ""))
			found.ownQdisc = found.ownQdisc || bpf.Name == filterNameOwnQdisc
		}
	}
	return found, nil
}

func (c clsactHooks) filter(index int, parent uint32, program int, name string) netlink.Filter {
	return &netlink.BpfFilter{
		FilterAttrs: netlink.FilterAttrs{
			LinkIndex: index, Parent: parent, Handle: c.handle, Priority: filterPriority, Protocol: unix.ETH_P_ALL,
		},
		Fd: program, Name: name, DirectAction: true,
	}
}

func (c clsactHooks) attach(index int, programs programs) (adopted bool, err error) {
	found, err := c.survey(index)
	if err == nil && len(found.ours) == 0 {
		found.ownQdisc, err = ensureClsact(index)
	}
	if err != nil {
		return false, err
	}
	name := filterName
	if found.ownQdisc {
		name = filterNameOwnQdisc
	}
	for _, d := range directions {
		if found.overtaken[d] {
			// Of the filters with one priority, the newest runs first.
			err := netlink.FilterDel(c.filter(index, filterParents[d], -1, ""))
			if err != nil {
				return false, fmt.Errorf("move the %s filter to the front: %w", d, err)
			}
		}
		// Under the same handle, the kernel exchanges the programs in one step.
		err := netlink.FilterReplace(c.filter(index, filterParents[d], programs[d].FD(), name))
		if errors.Is(err, unix.EINVAL) && found.others > 0 {
			return false, fmt.Errorf("%w: another %s filter has priority %d; give that filter a higher number", errCollision, d, filterPriority)
		}
		if err != nil {
			if found.ownQdisc && found.others+len(found.ours) == 0 {
				_ = netlink.QdiscDel(clsactQdisc(index)) // no filter may be left to say that it is ours
			}
			return false, fmt.Errorf("add a tc filter (is the module cls_bpf missing?): %w", err)
		}
	}
	return found.place() == first, nil
}

func ensureClsact(index int) (made bool, err error) {
	err = netlink.QdiscAdd(clsactQdisc(index))
	if err == nil {
		return true, nil
	}
	if !errors.Is(err, unix.EEXIST) {
		return false, fmt.Errorf("add a clsact qdisc (is the module sch_ingress missing?): %w", err)
	}
	// An empty change fails if the qdisc is of another kind. Listing would dump those of every interface.
	err = netlink.QdiscChange(clsactQdisc(index))
	if errors.Is(err, unix.EINVAL) {
		return false, fmt.Errorf("%w: it has an ingress qdisc, as a shaper such as accel-ppp's makes; "+
			"turn off that upstream limiter, or use Linux 6.6 or later with datapath.attach: auto", errCollision)
	}
	return false, err
}

func (c clsactHooks) place(index int) place {
	found, err := c.survey(index)
	if err != nil {
		return absent
	}
	return found.place()
}

func (s survey) place() place {
	switch {
	case len(s.ours) != len(directions):
		return absent
	case s.overtaken[ingress] || s.overtaken[egress]:
		return behind
	default:
		return first
	}
}

func (c clsactHooks) detach(index int) error {
	found, err := c.survey(index)
	if err != nil {
		return err
	}
	if found.ownQdisc && found.others == 0 {
		return unlessGone(netlink.QdiscDel(clsactQdisc(index)))
	}
	for _, filter := range found.ours {
		err = errors.Join(err, unlessGone(netlink.FilterDel(filter)))
	}
	return err
}

func unlessGone(err error) error {
	if errors.Is(err, unix.ENODEV) || errors.Is(err, unix.ENOENT) {
		return nil
	}
	return err
}

func (c clsactHooks) attached() ([]int, error) {
	qdiscs, err := netlink.QdiscList(nil)
	for attempt := 1; errors.Is(err, netlink.ErrDumpInterrupted) && attempt < dumpAttempts; attempt++ {
		qdiscs, err = netlink.QdiscList(nil)
	}
	if err != nil {
		return nil, fmt.Errorf("list qdiscs: %w", err)
	}
	var indexes []int
	for _, qdisc := range qdiscs {
		if qdisc.Type() != "clsact" {
			continue
		}
		found, err := c.survey(qdisc.Attrs().LinkIndex)
		if err != nil {
			return nil, err
		}
		if len(found.ours) > 0 {
			indexes = append(indexes, qdisc.Attrs().LinkIndex)
		}
	}
	return indexes, nil
}
