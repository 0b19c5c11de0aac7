package gy

import (
	"cmp"
	"slices"
	"strings"

	"tallygate/agent/subscriber"
)

func sameQuota(grants []subscriber.Grant, grant subscriber.Grant) int {
	return slices.IndexFunc(grants, func(g subscriber.Grant) bool { return g.All == grant.All && g.RatingGroup == grant.RatingGroup })
}

// merge keeps one of several MSCCs for the services of a rating group, whatever their order.
func merge(grants []subscriber.Grant, grant subscriber.Grant) []subscriber.Grant {
	i := sameQuota(grants, grant)
	if i < 0 {
		return append(grants, grant)
	}
	if compareGrants(&grant, &grants[i]) > 0 {
		grants[i] = grant
	}
	return grants
}

// compareGrants puts the largest credit above all. A refusal goes above free service, which would cover the refused service too.
func compareGrants(g, h *subscriber.Grant) int {
	return cmp.Or(
		cmp.Compare(g.Amount.Total, h.Amount.Total), cmp.Compare(g.Amount.Downlink, h.Amount.Downlink),
		cmp.Compare(g.Amount.Uplink, h.Amount.Uplink), cmp.Compare(g.Amount.Seconds, h.Amount.Seconds),
		cmp.Compare(rank(g), rank(h)), cmp.Compare(finalAction(g), finalAction(h)),
		cmp.Compare(g.Validity, h.Validity), cmp.Compare(g.LowOctets, h.LowOctets), cmp.Compare(g.LowSeconds, h.LowSeconds),
		strings.Compare(g.Reason, h.Reason),
	)
}

func rank(g *subscriber.Grant) int {
	switch {
	case hasCredit(*g), g.Status == subscriber.OutOfCredit:
		return 3
	case g.Status == subscriber.Barred:
		return 2
	case g.Status == subscriber.Free:
		return 1
	}
	return 0
}

// finalAction ranks an ending that leaves a way to pay above one that does not, and that above none.
func finalAction(g *subscriber.Grant) int {
	if g.Final == nil {
		return -1
	}
	return slices.Index([]subscriber.Action{subscriber.Terminate, subscriber.Restrict, subscriber.Redirect}, g.Final.Action)
}

// mergeAfterChange joins the two halves of a dual quota (RFC 8506, section 5.1.2).
func mergeAfterChange(grants []subscriber.Grant, after subscriber.Grant) []subscriber.Grant {
	i := sameQuota(grants, after)
	if i < 0 {
		return append(grants, after)
	}
	before := &grants[i]
	if before.TariffChange.IsZero() {
		before.TariffChange = after.TariffChange
	}
	if !before.TariffChange.IsZero() && hasCredit(after) {
		before.AfterChange = &after.Amount
	}
	return grants
}
