package main

import (
	"fmt"
	"io"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"tallygate/agent/api"
	"tallygate/collectors"
	"tallygate/exporter/crane/client"
	"tallygate/spool"
)

func newStatusCommand() *cobra.Command {
	return askingAgent(&cobra.Command{
		Use:   "status",
		Short: "Show a running agent's sources, spool, servers and alarms",
		Args:  cobra.NoArgs,
	}, plainRequest((*api.Client).Status), printStatus)
}

func printStatus(cmd *cobra.Command, status *api.Status) error {
	table := newTable(cmd.OutOrStdout())
	printHeadline(table, status)
	printConfiguration(table, &status.Configuration)
	printSources(table, status.Sources)
	printSubscribers(table, status.Subscribers, requestRates(new(api.Status), status))
	printDelivery(table, status)
	printDiameter(table, status.Diameter)
	printGy(table, status.Gy)
	printForecast(table, status.Forecast, status.Now)
	printRADIUS(table, status.RADIUS)
	printPCN(table, status.PCN, allAggregates)
	return table.Flush()
}

func printHeadline(w io.Writer, status *api.Status) {
	fmt.Fprintf(w, "Tallygate %s, process %d, up %v, %s\n", printable(status.Version), status.PID,
		status.Now.Sub(status.Started).Round(time.Second), countOf(uint64(len(status.Alarms)), "alarm"))
	printReadiness(w, status.Readiness)
	for _, alarm := range status.Alarms {
		fmt.Fprintf(w, "ALARM %s: %s\n", printable(strings.TrimSpace(string(alarm.Name)+" "+alarm.Subject)), printable(alarm.Detail))
	}
}

func printSources(w io.Writer, sources []collectors.Status) {
	if len(sources) > 0 {
		fmt.Fprintln(w, "\nSOURCE\tINPUTS\tFLOWS\tPACKETS\tOCTETS\tCOUNTERS")
	}
	for _, source := range sources {
		var counters []string
		for _, counter := range source.Counters {
			if counter.Value > 0 {
				counters = append(counters, fmt.Sprintf("%s=%d", counter.Name, counter.Value))
			}
		}
		fmt.Fprintf(w, "%s\t%d\t%s\t%s\t%s\t%s\n", source.Source, source.Inputs, grouped(uint64(source.Flows)),
			grouped(source.Packets), grouped(source.Octets), strings.Join(counters, " "))
	}
}

// printDelivery shows the spool and everything that reads it.
func printDelivery(w io.Writer, status *api.Status) {
	printSpool(w, &status.Spool)
	if status.CRANE != nil {
		printCRANE(w, status.CRANE)
	}
	if status.IPFIX != nil {
		printIPFIX(w, status.IPFIX)
	}
}

func printSpool(w io.Writer, status *spool.Status) {
	fmt.Fprintf(w, "\nSpool %s %s of %s, %s waiting\n", bar(status.Size, status.MaxSize, 20),
		size(status.Size), size(status.MaxSize), countOf(status.Records, "record"))
	fmt.Fprintf(w, "Metered %s in all, %s of them in overflow records\n", countOf(status.MeteredOctets, "octet"), grouped(status.OverflowOctets))
	for _, consumer := range status.Consumers {
		if consumer.Skipped > 0 {
			fmt.Fprintf(w, "%s skipped %s at the size cap\n", printable(consumer.Name), countOf(consumer.Skipped, "record"))
		}
	}
}

func printCRANE(w io.Writer, status *client.Status) {
	fmt.Fprintf(w, "\nCRANE on %s\n", strings.Join(status.Listeners, ", "))
	fmt.Fprintln(w, "SESSION\tWAITING\tACKNOWLEDGED\tFAILOVERS\tSERVER\tPRIORITY\tSTATE")
	for _, session := range status.Sessions {
		left := fmt.Sprintf("%d %s\t%s\t%s\t%d", session.ID, printable(session.Name),
			grouped(session.Pending), grouped(session.Acknowledged), session.Failovers)
		for _, server := range session.Servers {
			fmt.Fprintf(w, "%s\t%s\t%d\t%s\n", left, api.Endpoint(server.Address, server.Port), server.Priority, server.State)
			left = "\t\t\t"
		}
	}
}

// bar draws a share. Anything above zero shows.
func bar(part, whole uint64, width int) string {
	filled := 0
	if part > 0 && whole > 0 {
		filled = min(max(1, int(float64(part)/float64(whole)*float64(width))), width)
	}
	return "[" + strings.Repeat("#", filled) + strings.Repeat(".", width-filled) + "]"
}

// printReadiness says nothing while the agent is ready.
func printReadiness(w io.Writer, readiness api.Readiness) {
	for _, reason := range readiness.Reasons {
		fmt.Fprintf(w, "NOT READY %s: %s\n", printable(reason.Name), printable(reason.Detail))
	}
}
