package main

import (
	"fmt"
	"io"

	"tallygate/exporter/ipfix"
)

// printIPFIX shows the collectors. The headline's alarms say why one is down.
func printIPFIX(w io.Writer, status *ipfix.Status) {
	fmt.Fprintln(w, "\nIPFIX COLLECTOR\tDOMAIN\tWAITING\tSENT\tRESENT\tSKIPPED\tFAILURES\tSTATE")
	for _, c := range status.Collectors {
		fmt.Fprintf(w, "%s\t%d\t%s\t%s\t%s\t%s\t%d\t%s\n", printable(c.Address), c.Domain,
			grouped(c.Pending), grouped(c.Sent), grouped(c.Resent), grouped(c.Skipped), c.Failures, printable(string(c.State)))
	}
}
