package main

import (
	"fmt"
	"io"
	"strings"

	"tallygate/agent/gy"
)

func printGy(w io.Writer, status *gy.Status) {
	if status == nil {
		return
	}
	fmt.Fprintf(w, "\nGy, %s profile: %.1f requests a second, %d pending\n", printable(string(status.Profile)), status.RequestsPerSecond, status.Pending)
	fmt.Fprintln(w, "CCR-I\tCCR-U\tCCR-T\tRAR\tASR\tTX EXPIRED\tFAILED\tMALFORMED\tRESULTS")
	for _, count := range []uint64{
		status.Initial, status.Updates, status.Terminations, status.Reauthorizations, status.Aborts, status.TxExpired, status.Failures, status.Malformed,
	} {
		fmt.Fprintf(w, "%s\t", grouped(count))
	}
	results := make([]string, len(status.Results))
	for i, result := range status.Results {
		results[i] = fmt.Sprintf("%d=%d", result.Result, result.Count)
	}
	fmt.Fprintln(w, strings.Join(results, " "))
	if status.FinalRejected > 0 {
		fmt.Fprintf(w, "The OCS rejected %s: bill from the usage records\n", countOf(status.FinalRejected, "final report"))
	}
}
