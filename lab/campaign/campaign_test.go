package main

import (
	"strings"
	"testing"

	"tallygate/lab/campaign/audit"
	"tallygate/lab/freeradius"
	"tallygate/lab/rig"
)

// oneDeck is enough for every fault on every target.
const oneDeck = 66

func campaign(t *testing.T, o options) outcome {
	t.Parallel()
	rig.NeedRoot(t)
	rig.NeedTools(t, append([]string{"nft", "nsenter", "strace"}, freeradius.Tools...)...)
	var journal rig.Buffer
	t.Cleanup(func() {
		if t.Failed() {
			t.Log(journal.String())
		}
	})
	o.journal = &journal
	result := run(t, o)
	var summary strings.Builder
	result.print(&summary)
	t.Log(summary.String())
	return result
}

func TestShortCampaign(t *testing.T) {
	const kinds = 16
	result := campaign(t, options{seed: 1, faults: oneDeck})
	if len(result.breaches) > 0 {
		t.Errorf("%d breaches", len(result.breaches))
	}
	if len(result.injected) != kinds {
		t.Errorf("%d kinds of fault, want %d", len(result.injected), kinds)
	}
}

func TestAPlantedBugIsFound(t *testing.T) {
	result := campaign(t, options{seed: 1, faults: 2, only: "kill -9 of the agent", plant: audit.BilledOnce})
	if found := result.breachesOf(audit.BilledOnce); len(found) == 0 || len(found) != len(result.breaches) {
		t.Errorf("want breaches of rule 1 alone, and got %v", result.breaches)
	}
}
