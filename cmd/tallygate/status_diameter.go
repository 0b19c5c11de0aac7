package main

import (
	"cmp"
	"fmt"
	"io"
	"strings"

	"tallygate/agent/diameter"
)

// printDiameter shows the peers. The headline's alarms say why one is down.
func printDiameter(w io.Writer, status *diameter.Status) {
	if status == nil {
		return
	}
	fmt.Fprintf(w, "\nDiameter as %s", printable(status.OriginHost))
	if len(status.Listeners) > 0 {
		fmt.Fprintf(w, " on %s", printable(strings.Join(status.Listeners, ", ")))
	}
	fmt.Fprintln(w, "\nPEER\tHOST\tAPPLICATIONS\tPRIORITY\tSTATE\tSENT\tANSWERED\tPENDING\tFAILOVERS\tIGNORED")
	for _, peer := range status.Peers {
		host := cmp.Or(printable(peer.Host), "-")
		if peer.Relay {
			host += " (relay)"
		}
		fmt.Fprintf(w, "%s\t%s\t%s\t%d\t%s\t%s\t%s\t%d\t%d\t%d\n", printable(peer.Name), host, strings.Join(peer.Applications, ","),
			peer.Priority, peer.State, grouped(peer.RequestsSent), grouped(peer.AnswersReceived), peer.Outstanding+peer.Waiting,
			peer.Failovers, peer.UnmatchedAnswers+peer.Malformed)
	}
	if refused := status.Refused; refused.Count > 0 {
		fmt.Fprintf(w, "Refused %s, the last from %s\n", countOf(refused.Count, "connection"), printable(refused.Last))
	}
}
