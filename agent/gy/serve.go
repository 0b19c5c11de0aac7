package gy

import (
	"context"
	"errors"
	"strings"

	"tallygate/agent/diameter"
	"tallygate/agent/subscriber"
)

// serve takes a RAR or an ASR. The session's requests are held back until the answer has left,
// since servers expect that order.
func (c *Client) serve(in *diameter.Incoming) {
	id, err := diameter.SessionID.Need(in.AVPs)
	order, orderErr := readOrder(in)
	c.mu.Lock()
	defer c.mu.Unlock()
	if err != nil || orderErr != nil {
		c.counts.Malformed++
		in.Fail(errors.Join(err, orderErr))
		return
	}
	if order.Disconnect {
		c.counts.Aborts++
	} else {
		c.counts.Reauthorizations++
	}
	c.ordering[id]++
	go c.carryOut(in, id, order) // it waits for a commit, which must not hold up other sessions' answers
}

func (c *Client) carryOut(in *diameter.Incoming, id string, order subscriber.Order) {
	own := withoutForeignGroups(in.AVPs, func(group uint32) bool { return c.ledger.Lacks(id, group) })
	order.State = c.Predictor.after(order.State, own)
	effect, err := subscriber.NothingToAsk, subscriber.ErrUnknown
	if strings.Contains(id, ";") { // or else it could name a stay, or another protocol's session
		effect, err = c.ledger.Order(context.Background(), id, order)
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	switch {
	case errors.Is(err, subscriber.ErrUnknown):
		c.counts.UnknownSessions++
		in.Answer(diameter.UnknownSessionID)
	case err != nil:
		in.Fail(err)
	case c.Profile == Nokia, !order.Disconnect && effect == subscriber.WillAsk:
		in.Answer(diameter.LimitedSuccess)
	default:
		in.Answer(diameter.Success)
	}
	if c.ordering[id]--; c.ordering[id] == 0 {
		delete(c.ordering, id)
		c.unpark(func(e *exchange) bool { return e.request.ID == id })
	}
}

// readOrder finds a RAR's scope at command level (RFC 8506, section 5.5), and in any MSCC.
// Its State is the one place where a server's request adds to the session's stored state.
func readOrder(in *diameter.Incoming) (subscriber.Order, error) {
	order := subscriber.Order{State: changeServer(func(s *server) { s.heardFrom(in.Peer, in.AVPs) })}
	if in.Command == diameter.CommandAbortSession {
		order.Disconnect = true
		return order, nil
	}
	order.Reauthorize = true
	credits, err := creditControl.All(in.AVPs)
	for _, level := range append(credits, in.AVPs) {
		groups, groupErr := ratingGroup.All(level)
		pools, poolErr := poolIdentifier.All(level)
		order.RatingGroups, order.Pools = append(order.RatingGroups, groups...), append(order.Pools, pools...)
		if err == nil {
			err = errors.Join(groupErr, poolErr)
		}
	}
	return order, err
}
