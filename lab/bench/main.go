// Command bench measures the built agent, each figure beside a peer or baseline from the same run.
// Run it on a quiet machine; those that need namespaces need root.
package main

import (
	"flag"
	"fmt"
	"os"
	"slices"

	"tallygate/lab/topology"
)

type benchmark struct {
	name, title string
	needsRoot   bool
	run         func(t topology.T)
}

var benchmarks = []benchmark{
	{"load", "The reference load, from a file to records that collect has acknowledged", false, benchLoad},
	{"spool", "The spool, and CRANE from a backlog", false, benchSpool},
	{"datapath", "The eBPF program, for a packet of a known flow", true, benchDatapath},
	{"forwarding", "Forwarding 64-octet packets across a gateway in namespaces", true, benchForwarding},
	{"idle", "An idle agent with kernel metering and a connected server", true, benchIdle},
	{"gy", "100,000 subscribers with Gy sessions", true, benchGy},
	{"restart", "From kill -9 until the socket answers, with Gy subscribers and a backlog", true, benchRestart},
	{"scale", "Each load at one size and at ten times that: time, and peak memory", true, benchScale},
	{"forecast", "The projection of predicted units", false, benchForecast},
	{"prepaid", "RADIUS prepaid refills with 100,000 subscribers", true, benchPrepaid},
	{"pcn", "10,000 aggregates at each PCN edge role, with a period of 200 ms", true, benchPCN},
}

func main() {
	list := flag.Bool("list", false, "name the benchmarks")
	flag.Parse()
	for _, name := range flag.Args() {
		if !slices.ContainsFunc(benchmarks, func(b benchmark) bool { return b.name == name }) {
			fmt.Fprintf(os.Stderr, "bench: there is no benchmark %q; -list names them\n", name)
			os.Exit(2)
		}
	}
	status := 0
	for _, b := range benchmarks {
		if flag.NArg() > 0 && !slices.Contains(flag.Args(), b.name) {
			continue
		}
		fmt.Printf("%s: %s\n", b.name, b.title)
		switch {
		case *list:
			continue
		case b.needsRoot && os.Geteuid() != 0:
			fmt.Println("  skipped: needs root")
		default:
			if err := topology.Run(b.run); err != nil {
				fmt.Println("  FAILED:", err)
				status = 1
			}
		}
		fmt.Println()
	}
	os.Exit(status)
}
