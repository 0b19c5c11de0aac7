package audit

import (
	"testing"

	"tallygate/platform/conntrack"
	"tallygate/platform/links"
)

func TestABondThatIsEnforcedOnItsMembersCannotBeGuarded(t *testing.T) {
	present := []links.Link{
		{Index: 2, Name: "bond0", Kind: "bond", Up: true},
		{Index: 3, Name: "lan0", Master: 2, Up: true},
		{Index: 4, Name: "lan1", Master: 2, Up: true},
	}
	for _, c := range []struct {
		interfaces string
		guarded    bool
		faults     int
	}{{"lan*", true, 1}, {"lan*", false, 0}, {"bond0", true, 0}} {
		scope := Scope{Subscribers: links.Patterns{c.interfaces}, Guarded: c.guarded}
		found := unguardedBonds(newView(scope, present, conntrack.Ruleset{}))
		if len(found) != c.faults {
			t.Errorf("%+v: found %+v", c, found)
		}
	}
}
