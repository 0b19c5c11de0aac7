package datapath

import (
	"math"
	"time"

	"tallygate/platform/filter"
)

// The sizes of a subscriber's credit.
const (
	MaxBuckets = 16
	MaxPools   = 4
	// MaxPoolSize bounds Pool.Size and Pool.Low.
	MaxPoolSize = 1 << 62
	// MaxIdleGap bounds Bucket.IdleGap, and MaxActivityOctets Bucket.ActivityOctets.
	MaxIdleGap        = 24 * time.Hour
	MaxActivityOctets = 1<<24 - 1
)

// Handle names a subscriber in the kernel and in flows. The caller chooses it. It is never 0,
// and should not be used again while a flow table may hold it.
type Handle uint32

// Terms is all that the agent decides about a subscriber. Every time in it is on the clock of Now,
// and the kernel keeps times and durations in whole milliseconds.
//
// A packet that is not the gateway's own meets, in this order: Closed and Deadline, Filter, the
// category map, and its bucket.
type Terms struct {
	// Closed drops all the subscriber's traffic, free categories included, and stops active time.
	Closed bool
	// Deadline, unless it is 0, drops all the traffic from then on. It sends no event.
	Deadline time.Duration
	// CategoryMap is a name given to SetCategoryMap. With "", all traffic is bucket 0's.
	CategoryMap string
	// Filter, if set, drops what it denies, uncharged. The rest goes on to its bucket, as does
	// a direction that the filter does not cover.
	Filter *filter.List
	// RedirectDenied treats what Filter denies as Redirect does, and lets free categories pass.
	RedirectDenied bool
	// Buckets is by number, and those beyond its end are Off. A subscriber takes 1 KiB of the
	// kernel's memory, and 2 KiB more once it has had more than five.
	Buckets []Bucket
	Pools   []Pool
}

// Mode says whether a bucket has credit.
type Mode uint8

// The modes. A bucket's counts stand still when it is Off, and when it is Waiting or Spent with
// any action but Continue.
const (
	// Off drops the bucket's traffic.
	Off Mode = iota
	// Waiting has no credit, so the action applies. The first packet signals Wanted.
	Waiting
	// Spent has no credit, so the action applies. It signals nothing.
	Spent
	// Limited passes a packet if all of it fits every limit, and charges it in the same step.
	// The first one that does not fit exhausts the bucket: from then on the action applies.
	Limited
	// Unlimited passes and counts everything. Limits, thresholds, the deadline and the pool are ignored.
	Unlimited
)

// Action is what the kernel does with the traffic of a bucket that has no credit.
type Action uint8

// The actions. Only Continue charges what it passes.
const (
	Block Action = iota
	Continue
	// Restrict passes what the bucket's filter permits. Without a filter, or in a direction that
	// it does not cover, nothing passes.
	Restrict
	// Redirect passes what Restrict would, and DNS, and the portals. It marks the subscriber's
	// other packets to TCP port 80 for the firewall to redirect, and drops the rest.
	Redirect
)

// NoLimit and NoTimeLimit are limits that are never reached. A limit of 0 allows nothing.
const (
	NoLimit     uint64        = math.MaxUint64
	NoTimeLimit time.Duration = math.MaxInt64
)

// Limits are absolute: they bound a bucket's Counts, which start at 0 when the subscriber is
// added and are never reset. So a grant of n octets is a limit of n more than was reported.
type Limits struct {
	Total, Uplink, Downlink uint64
	Active                  time.Duration
}

// NoLimits returns limits to start from.
func NoLimits() Limits { return Limits{NoLimit, NoLimit, NoLimit, NoTimeLimit} }

// Bucket is the terms of one category or rating group.
//
// An update clears the bucket's Signals, and so ends its exhaustion, if it changes Mode, Limits,
// Deadline, a threshold, Share or the pool. So the same terms can be given again at any time.
type Bucket struct {
	Mode   Mode
	Limits Limits
	// Deadline, unless it is 0, is when the credit ends. This is how to limit wall time.
	Deadline time.Duration

	// LowOctets and LowActive are the thresholds, as what is left: the packet that leaves no more
	// than this under any of the octet limits, or under the limit of active time, signals Low.
	// 0 is no threshold. LowActive counts as at most 49 days.
	LowOctets uint64
	LowActive time.Duration

	// IdleGap turns active time on: it runs from a charged packet until this long after it, and
	// never beyond its limit. No event comes while no packet does.
	IdleGap time.Duration
	// ActivityOctets is the activity threshold. Time is cut into periods of IdleGap, and a packet
	// keeps active time running only if its period has had this many octets, its own included.
	ActivityOctets uint32

	// TariffChange, unless it is 0, is when the kernel sets the counts aside as Usage.BeforeTariff.
	// If it is already past when it is first given, they are the counts as of the last packet.
	TariffChange time.Duration

	Action Action
	// Filter is for Restrict and Redirect.
	Filter *filter.List

	Share Share
}

// Share is a bucket's part in a pool (RFC 8506 section 5.1.2). With no weight it has none.
// A member is held to its own Limits too, so give it NoLimits to let it draw on the whole pool.
type Share struct {
	// Pool is an index into Terms.Pools.
	Pool int
	// The weights are what an octet in each direction and a millisecond of active time take from
	// the pool. Scale a pool's multipliers and its size alike to make them whole numbers.
	Uplink, Downlink, Active uint32
	// From is the bucket's counts from which its use is the pool's. Its packets do not matter.
	From Counts
}

// Pool is credit that Limited buckets share. A packet fits if the members' weighted use, with the
// packet and the idle gap that it starts, is at most Size.
type Pool struct {
	Size uint64
	// Low is the threshold, as what is left. 0 is none.
	Low uint64
}
