// Command campaign runs the built agent with everything on, injects seeded faults, and has an
// independent checker compare the outcome with the kernel's counts. With -soak it also watches one
// agent process for leaks. It needs root. See docs/faults.md.
package main

import (
	"flag"
	"fmt"
	"io"
	"maps"
	"os"
	"slices"
	"time"

	"tallygate/lab/campaign/audit"
	"tallygate/lab/campaign/flat"
	"tallygate/lab/topology"
)

// options chooses a campaign.
type options struct {
	seed   uint64
	faults int
	// soak, unless it is 0, is the length of a soak that takes the place of those faults.
	soak time.Duration
	// plant is the rule that a planted bug is to break, or 0.
	plant audit.Rule
	// only, unless it is "", is the one kind of fault to deal.
	only string
	// journal gets each fault and each credit request, and at the end the log of each agent process.
	journal io.Writer
}

// outcome is what a campaign did and found.
type outcome struct {
	evidence audit.Evidence
	breaches []audit.Breach
	records  int
	injected map[string]int
	// effects counts the signs that faults have struck.
	effects map[string]int
	// resources is what a soak sampled.
	resources []flat.Series
}

func main() {
	o := options{journal: io.Discard}
	flag.Uint64Var(&o.seed, "seed", 1, "chooses the faults, their order and their lengths")
	flag.IntVar(&o.faults, "faults", 100, "how many faults to inject")
	flag.StringVar(&o.only, "only", "", "deal only this kind of fault, as the results name it")
	flag.DurationVar(&o.soak, "soak", 0, "instead, keep one agent process under churn for this long, and require flat resources")
	flag.IntVar((*int)(&o.plant), "plant", 0, "build the agent with a bug that breaks this rule, 1 to 4")
	verbose := flag.Bool("v", false, "print each fault, each credit request and the agent's log, to standard error")
	flag.Parse()
	if o.soak != 0 && (o.soak < shortestSoak || o.soak > longestSoak) {
		fmt.Fprintf(os.Stderr, "campaign: -soak takes %v to %v\n", shortestSoak, longestSoak)
		os.Exit(2)
	}
	if *verbose {
		o.journal = os.Stderr
	}
	var result outcome
	began := time.Now()
	if err := topology.Run(func(t topology.T) { result = run(t, o) }); err != nil {
		fmt.Fprintln(os.Stderr, "campaign:", err)
		os.Exit(1)
	}
	fmt.Printf("Seed %d, %d faults, %v\n", o.seed, result.faults(), time.Since(began).Round(time.Second))
	if o.soak != 0 {
		printResources(os.Stdout, result.resources, o.soak)
	}
	result.print(os.Stdout)
	if len(result.breaches) > 0 || slices.ContainsFunc(result.resources, func(s flat.Series) bool { return !s.Flat() }) {
		os.Exit(1)
	}
}

func run(t topology.T, o options) outcome {
	w := newWorld(t, o)
	stopTraffic := w.startTraffic()
	w.stopVisits = w.startVisits()
	w.awaitService()
	var result outcome
	if o.soak != 0 {
		result.injected, result.resources = w.runSoak()
	} else {
		result.injected = w.inject(w.deck, campaignTurn, func(turn int) bool { return turn < o.faults })
	}
	w.awaitService()
	w.stopVisits()
	stopTraffic()
	w.settle()
	result.evidence, result.effects = w.evidence(), w.effects()
	result.breaches, result.records = audit.Check(result.evidence)
	return result
}

func (o outcome) faults() (total int) {
	for _, count := range o.injected {
		total += count
	}
	return total
}

func (o outcome) print(out io.Writer) {
	const mostShown = 10
	for _, counts := range []map[string]int{o.injected, o.effects} {
		fmt.Fprintln(out)
		for _, name := range slices.Sorted(maps.Keys(counts)) {
			fmt.Fprintf(out, "%7d  %s\n", counts[name], name)
		}
	}
	e := o.evidence
	fmt.Fprintf(out, "\n%d octets in %d packets; %d records; %d credit reports\n", e.Octets, e.Packets, o.records, len(e.Reports))
	for _, s := range e.Subscribers {
		if s.Account != nil {
			fmt.Fprintf(out, "  %-14s %10d octets in %d sessions\n", s.ID, s.Delivered.Up+s.Delivered.Down, s.Account.Sessions)
		}
	}
	fmt.Fprintln(out)
	for rule := audit.BilledOnce; rule <= audit.NoFalseAlarm; rule++ {
		breaches, verdict := o.breachesOf(rule), "holds "
		if len(breaches) > 0 {
			verdict = "BROKEN"
		}
		fmt.Fprintf(out, "%s  %d. %v\n", verdict, int(rule), rule)
		for _, breach := range breaches[:min(len(breaches), mostShown)] {
			fmt.Fprintln(out, "          ", breach.Detail)
		}
	}
}

func (o outcome) breachesOf(rule audit.Rule) []audit.Breach {
	return slices.DeleteFunc(slices.Clone(o.breaches), func(b audit.Breach) bool { return b.Rule != rule })
}
