package datapath

import "time"

// Counts is what a bucket has been charged. An offloaded buffer counts as its wire packets.
type Counts struct {
	UplinkOctets, DownlinkOctets   uint64
	UplinkPackets, DownlinkPackets uint64
	Active                         time.Duration
}

// Octets is the sum of both directions.
func (c Counts) Octets() uint64 { return c.UplinkOctets + c.DownlinkOctets }

// Signals is a set of things that have happened to a bucket under its present terms. Each sends
// one Event when it is first set.
type Signals uint8

// The signals. OutOfOctets, OutOfTime and OutOfPool say why the bucket is exhausted.
const (
	Wanted Signals = 1 << iota
	Low
	PoolLow
	OutOfOctets
	OutOfTime // active time, or the bucket's deadline
	OutOfPool

	Exhausted = OutOfOctets | OutOfTime | OutOfPool
)

// Usage is the kernel's part of a bucket.
type Usage struct {
	Counts
	// LastPacket is when the last charged packet came, or 0.
	LastPacket time.Duration
	Signals    Signals
	// TariffChanged says that the bucket's TariffChange is past. BeforeTariff then has the octets
	// and the active time of that moment, and no packets.
	TariffChanged bool
	BeforeTariff  Counts
}

// Reading is all of a subscriber's buckets at one instant.
type Reading struct {
	Time    time.Duration
	Buckets [MaxBuckets]Usage
}
