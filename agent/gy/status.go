package gy

import (
	"cmp"
	"slices"
	"time"

	"tallygate/agent/diameter"
	"tallygate/agent/subscriber"
)

const (
	rateWindow = 10 // seconds
	maxResults = 64
)

// Status is the client's state now. Late and unknown answers are counted by the peer that brought them.
type Status struct {
	Profile Profile `json:"profile"`
	// RequestsPerSecond is the mean of the last ten seconds.
	RequestsPerSecond float64 `json:"requestsPerSecond"`
	Counters
	// Results counts answers by their command's result, for the first 64 results seen.
	Results []ResultCount `json:"results"`
}

// Counters count since the agent started, but for Pending.
type Counters struct {
	Pending      int    `json:"pending"`
	Initial      uint64 `json:"initialRequests"`
	Updates      uint64 `json:"updateRequests"`
	Terminations uint64 `json:"terminationRequests"`
	// Resent are those of the above that came again from the disk.
	Resent    uint64 `json:"resentRequests"`
	Answers   uint64 `json:"answers"`
	TxExpired uint64 `json:"txExpired"`
	Failures  uint64 `json:"failures"`
	Malformed uint64 `json:"malformed"`
	// FinalRejected are the CCR-Ts with usage that the OCS answered with an error.
	FinalRejected    uint64 `json:"finalReportsRejected"`
	Reauthorizations uint64 `json:"reauthRequests"`
	Aborts           uint64 `json:"abortRequests"`
	// UnknownSessions are the RARs and ASRs that were answered with 5002.
	UnknownSessions uint64 `json:"unknownSessions"`
}

// ResultCount is how often a result came.
type ResultCount struct {
	Result diameter.Result `json:"result"`
	Count  uint64          `json:"count"`
}

type counts struct {
	Counters
	results []ResultCount
	recent  [rateWindow]struct{ second, requests int64 }
}

func (c *counts) begin(request *subscriber.Request, now time.Time) {
	c.Pending++
	switch request.Kind {
	case subscriber.Initial:
		c.Initial++
	case subscriber.Update:
		c.Updates++
	case subscriber.Final:
		c.Terminations++
	}
	if request.Resent {
		c.Resent++
	}
	slot := &c.recent[uint64(now.Unix())%rateWindow]
	if slot.second != now.Unix() {
		slot.second, slot.requests = now.Unix(), 0
	}
	slot.requests++
}

func (c *counts) end(end *conclusion) {
	if end.flaw != nil {
		c.Malformed++
	}
	if end.result == 0 {
		return
	}
	c.Answers++
	i, found := slices.BinarySearchFunc(c.results, end.result, func(r ResultCount, result diameter.Result) int { return cmp.Compare(r.Result, result) })
	if found {
		c.results[i].Count++
	} else if len(c.results) < maxResults {
		c.results = slices.Insert(c.results, i, ResultCount{end.result, 1})
	}
}

func (c *counts) rate(now time.Time) float64 {
	var requests int64
	for _, slot := range c.recent {
		if age := now.Unix() - slot.second; age >= 0 && age < rateWindow {
			requests += slot.requests
		}
	}
	return float64(requests) / rateWindow
}

// Status returns the counts now.
func (c *Client) Status() Status {
	c.mu.Lock()
	defer c.mu.Unlock()
	return Status{
		Profile: c.Profile, RequestsPerSecond: c.counts.rate(time.Now()), Counters: c.counts.Counters,
		Results: append([]ResultCount{}, c.counts.results...),
	}
}
