// Package prepaid translates between the ledger and RADIUS: quota by
// draft-lior-radius-prepaid-extensions-04, accounting, and Disconnect and CoA requests.
// When a request is due, and what an answer allows, is for the ledger to say.
package prepaid

import (
	"time"

	"tallygate/agent/radius"
	"tallygate/platform/filter"
)

// defaultInterim is the pause between interim updates if neither the policy nor the server gives one.
const defaultInterim = 10 * time.Minute

// Options is what prepaid, accounting and dynamic authorization share.
type Options struct {
	NAS       NAS
	Numbering Numbering
	// Incremental grants add to the last. Otherwise they count from the start of the session.
	Incremental bool
	// ServiceKey is the attribute that carries a category's name.
	ServiceKey uint8
	// SessionPerService gives each category's exchange an Acct-Session-Id of its own.
	SessionPerService bool
	// DynamicAuthorization says that Disconnect and CoA requests are served.
	DynamicAuthorization bool
	// Policies has every policy, whatever its credit.
	Policies map[string]Policy
	// Filters has the rules of each name that a Filter-Id may give. They are nil for one that only redirects.
	Filters map[string]*filter.List
}

// Policy is the part of a policy that concerns RADIUS.
type Policy struct {
	Prepaid bool
	// Required refuses a subscriber whom the server accepts without prepaid.
	Required bool
	// PerService gives each category its own exchange and quota.
	PerService bool
	// Password is for a subscriber who brings none. Without it, the user name serves.
	Password []byte
	CHAP     bool
	// IdleTimeout applies unless the server gives one.
	IdleTimeout time.Duration

	Accounting bool
	// Interim overrides the server's Acct-Interim-Interval.
	Interim time.Duration
}

// Sender is a radius.Client.
type Sender interface{ Send(radius.Request) }
