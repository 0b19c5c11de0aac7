package main

import (
	"fmt"
	"io"
	"strconv"
	"strings"
	"time"

	"tallygate/agent/api"
	"tallygate/collectors/capture"
	"tallygate/spool/record"
)

const (
	flowRowFormat = "%-23s %8s  %-7s %-*s %-*s %9s %13s  %-6s  %s"
	// The widths of an address with its port. The IPv6 one fits most, not the longest.
	narrowEndpoint, wideEndpoint = 21, 45
)

// flowTable lays out rows as they come. It widens once, at the first address that needs it.
type flowTable struct {
	endpointWidth int
}

func (t *flowTable) appendRow(b []byte, f *record.Flow) []byte {
	source, destination := api.Endpoint(f.Source, f.SourcePort), api.Endpoint(f.Destination, f.DestinationPort)
	width := narrowEndpoint
	if max(len(source), len(destination)) > narrowEndpoint {
		width = wideEndpoint
	}
	if width > t.endpointWidth {
		if t.endpointWidth > 0 {
			b = append(b, '\n')
		}
		t.endpointWidth = width
		b = fmt.Appendf(b, flowRowFormat+"\n", "START (UTC)", "SECONDS", "PROTO", width, "SOURCE", width, "DESTINATION",
			"PACKETS", "OCTETS", "END", "DETAIL")
	}
	row := fmt.Sprintf(flowRowFormat,
		time.UnixMilli(f.Start).UTC().Format("2006-01-02 15:04:05.000"), strconv.FormatFloat(float64(f.End-f.Start)/1000, 'f', 3, 64),
		ipProtocolName(f.Protocol), t.endpointWidth, source, t.endpointWidth, destination,
		grouped(f.Packets), grouped(f.Octets), flowEndNames[f.EndReason], flowDetail(f))
	return append(append(b, strings.TrimRight(row, " ")...), '\n')
}

var flowEndNames = map[record.EndReason]string{
	record.IdleTimeout: "idle", record.ActiveTimeout: "active", record.EndOfFlow: "closed",
	record.ForcedEnd: "eof", record.LackOfResources: "full",
}

var ipProtocolNames = map[uint8]string{
	1: "icmp", 2: "igmp", 4: "ipip", 6: "tcp", 17: "udp", 33: "dccp", 41: "ipv6", 47: "gre", 50: "esp", 51: "ah",
	58: "icmpv6", 89: "ospf", 103: "pim", 112: "vrrp", 115: "l2tp", 132: "sctp", 136: "udplite",
}

func ipProtocolName(protocol uint8) string {
	if name, known := ipProtocolNames[protocol]; known {
		return name
	}
	return strconv.Itoa(int(protocol))
}

// flowDetail shows the keys that most flows lack.
func flowDetail(f *record.Flow) string {
	var parts []string
	var flags []byte
	for bit, letter := range []byte("FSRPAUEC") {
		if f.TCPFlags&(1<<bit) != 0 {
			flags = append(flags, letter)
		}
	}
	if flags != nil {
		parts = append(parts, "flags="+string(flags))
	}
	if strings.HasPrefix(ipProtocolName(f.Protocol), "icmp") {
		parts = append(parts, fmt.Sprintf("type=%d/%d", f.ICMPTypeCode>>8, f.ICMPTypeCode&0xff))
	}
	if f.InnerVLAN != 0 {
		parts = append(parts, fmt.Sprintf("vlan=%d.%d", f.VLAN, f.InnerVLAN))
	} else if f.VLAN != 0 {
		parts = append(parts, fmt.Sprintf("vlan=%d", f.VLAN))
	}
	if f.InterfaceName != "" {
		parts = append(parts, "if="+printable(f.InterfaceName))
	} else if index := max(f.IngressInterface, f.EgressInterface); index != 0 {
		parts = append(parts, fmt.Sprintf("if=%d", index))
	}
	if f.Direction == record.Egress {
		parts = append(parts, "out")
	}
	return strings.Join(parts, " ")
}

func printFlowTotals(w io.Writer, records uint64, totals *capture.Totals) {
	if records > 0 {
		fmt.Fprintln(w)
	}
	fmt.Fprintf(w, "Total: %s, %s, %s (%s)\n",
		countOf(records, "record"), countOf(totals.Packets, "packet"), countOf(totals.Octets, "octet"), size(totals.Octets))
	var skipped uint64
	var reasons []string
	for reason, count := range totals.Frames.Skipped {
		if count > 0 {
			skipped += count
			reasons = append(reasons, grouped(count)+" "+strings.ReplaceAll(reason.String(), "_", " "))
		}
	}
	if skipped > 0 {
		fmt.Fprintf(w, "Not IP: %s (%s)\n", countOf(skipped, "frame"), strings.Join(reasons, ", "))
	}
}
