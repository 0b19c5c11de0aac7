package main

import (
	"cmp"
	"fmt"
	"io"
	"slices"

	"tallygate/agent/pcn"
)

// The most aggregates of each role that top and status show.
const (
	topAggregates = 12
	allAggregates = -1
)

// printPCN shows the roles. If a role has more aggregates than most, the busiest are shown.
func printPCN(w io.Writer, status *pcn.Status, most int) {
	if status == nil {
		return
	}
	if status.Egress != nil {
		printPCNEgress(w, status, most)
	}
	if status.Ingress != nil {
		printPCNIngress(w, status, most)
	}
	if len(status.Interior) > 0 {
		fmt.Fprintln(w, "\nPCN interior\nINTERFACE\tMETERED\tTHRESHOLD-MARKED\tEXCESS-MARKED")
	}
	for _, link := range status.Interior {
		fmt.Fprintf(w, "%s\t%s\t%s\t%s\n", printable(link.Interface), size(link.Octets), size(link.ThresholdMarked), size(link.ExcessMarked))
	}
}

func printPCNEgress(w io.Writer, status *pcn.Status, most int) {
	egress := status.Egress
	fmt.Fprintf(w, "\nPCN egress (%s): %s sent, %s failed; %s of no aggregate; %s missed\n", status.Behaviour, countOf(egress.Sent, "report"),
		grouped(egress.Failed), countOf(status.Packets.Stray, "packet"), countOf(status.MissedPeriods, "period"))
	fmt.Fprintln(w, "AGGREGATE\tUNMARKED\tTHRESHOLD\tEXCESS\tCLE\tSTATE")
	printLeading(w, egress.Aggregates, most,
		func(a, b pcn.EgressAggregate) int {
			return cmp.Or(cmp.Compare(b.CLE, a.CLE), cmp.Compare(b.UnmarkedRate, a.UnmarkedRate))
		},
		func(a pcn.EgressAggregate) {
			fmt.Fprintf(w, "%s\t%s\t%s\t%s\t%.3f\t%s\n", printable(a.ID), octetRate(a.UnmarkedRate), octetRate(a.ThresholdRate), octetRate(a.ExcessRate), a.CLE, a.State)
		})
}

func printPCNIngress(w io.Writer, status *pcn.Status, most int) {
	ingress, packets := status.Ingress, &status.Packets
	fmt.Fprintf(w, "\nPCN ingress: %s answered, %s refused; packets: %s blocked, %s terminated, %s lookalike\n", countOf(ingress.Answered, "poll"),
		grouped(ingress.Refused), grouped(packets.Blocked), grouped(packets.Terminated), grouped(packets.Lookalikes))
	fmt.Fprintln(w, "AGGREGATE\tSENT\tSTATE")
	printLeading(w, ingress.Aggregates, most,
		func(a, b pcn.IngressAggregate) int { return cmp.Compare(b.SentRate, a.SentRate) },
		func(a pcn.IngressAggregate) {
			fmt.Fprintf(w, "%s\t%s\t%s\n", printable(a.ID), octetRate(a.SentRate), a.State)
		})
}

func printLeading[T any](w io.Writer, rows []T, most int, order func(a, b T) int, printRow func(T)) {
	shown := rows
	if most != allAggregates && len(rows) > most {
		shown = slices.SortedStableFunc(slices.Values(rows), order)[:most]
	}
	for _, row := range shown {
		printRow(row)
	}
	if len(shown) < len(rows) {
		fmt.Fprintf(w, "and %s more, which status lists\n", grouped(uint64(len(rows)-len(shown))))
	}
}
