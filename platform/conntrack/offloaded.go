package conntrack

import (
	"errors"
	"fmt"
	"net/netip"

	"github.com/ti-mo/conntrack"
	"golang.org/x/sys/unix"
)

// EndOffloaded deletes the connections in flowtables that have an end for which unwanted is true.
// The kernel then takes their shortcuts away within a second.
func EndOffloaded(unwanted func(netip.Addr) bool) error {
	conn, err := conntrack.Dial(nil)
	if err != nil {
		return fmt.Errorf("reach conntrack: %w", err)
	}
	defer conn.Close()
	flows, err := conn.DumpFilter(conntrack.NewFilter().Status(conntrack.StatusOffload), nil)
	if err != nil {
		return fmt.Errorf("list the offloaded connections: %w", err)
	}
	for _, flow := range flows {
		// Each direction's source is an end's own address, whatever NAT does.
		if !unwanted(flow.TupleOrig.IP.SourceAddress) && !unwanted(flow.TupleReply.IP.SourceAddress) {
			continue
		}
		err := conn.Delete(flow)
		if err != nil && !errors.Is(err, unix.ENOENT) {
			return fmt.Errorf("end an offloaded connection: %w", err)
		}
	}
	return nil
}
