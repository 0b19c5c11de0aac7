package main

import (
	"fmt"
	"io"

	"tallygate/agent/api"
	"tallygate/agent/radius"
)

func printRADIUS(w io.Writer, status *api.RADIUSStatus) {
	if status == nil {
		return
	}
	fmt.Fprintln(w, "\nRADIUS SERVER\tFOR\tSTATE\tPENDING\tREQUESTS\tRESENT\tTIMEOUTS\tDROPPED")
	printRADIUSServers(w, "prepaid", status.Servers)
	printRADIUSServers(w, "accounting", status.AccountingServers)
	if records := status.Accounting; records != nil {
		fmt.Fprintf(w, "Accounting: %s waiting, %s delivered, %s expired\n",
			countOf(uint64(records.Waiting), "record"), grouped(records.Delivered), grouped(records.Expired))
	}
	if coa := status.CoA; coa.Listen != "" {
		fmt.Fprintf(w, "Disconnect and CoA on %s: %s ACK, %s NAK, %s, %s dropped\n", coa.Listen,
			grouped(coa.Acknowledged), grouped(coa.Refused), countOf(coa.Duplicates, "duplicate"), grouped(coa.Dropped.Total()))
	}
}

func printRADIUSServers(w io.Writer, service string, servers []radius.ServerStatus) {
	for _, server := range servers {
		state := "up"
		if !server.Up {
			state = "down"
		} else if server.Replies == 0 {
			state = "untried"
		}
		fmt.Fprintf(w, "%s\t%s\t%s\t%d\t%s\t%s\t%s\t%s\n", printable(server.Address), service, state, server.Outstanding+server.Waiting,
			grouped(server.Requests), grouped(server.Retransmissions), grouped(server.Timeouts), grouped(server.Dropped.Total()))
	}
}
