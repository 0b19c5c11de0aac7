package subscriber

import (
	"cmp"
	"context"
	"slices"
)

// Order is what a server asks of its own accord. It takes effect whole or not at all.
type Order struct {
	// State is as in Answer.
	State func(old []byte) []byte
	// Controls with a filter name that is not configured make the order fail.
	Controls
	// Reauthorize reports the quotas of RatingGroups and Pools, or all if both are empty, and asks for credit.
	Reauthorize         bool
	RatingGroups, Pools []uint32
	// Afresh asks even if a request that is already out covers those quotas.
	Afresh bool
	// Disconnect ends the stay, with the cause Disconnected.
	Disconnect bool
}

// Effect is what came of Order.Reauthorize.
type Effect uint8

// The effects.
const (
	// NothingToAsk means that no quota is in scope.
	NothingToAsk Effect = iota
	WillAsk
	// AlreadyAsking is followed by a request only if the one that is out brings no credit.
	AlreadyAsking
)

// Order applies a server's order to the stay or the session with this ID, and returns when it is
// stored and in the kernel.
func (l *Ledger) Order(ctx context.Context, id string, order Order) (Effect, error) {
	return call(ctx, l, func(reply func(Effect, error)) {
		a := l.named(id)
		if a == nil || !a.serving() {
			reply(NothingToAsk, ErrUnknown)
			return
		}
		if order.Filter != nil {
			if err := l.rules.catalog.checkNames(order.Filter); err != nil {
				reply(NothingToAsk, err)
				return
			}
		}
		var effect Effect
		l.step(a, func(s *step) { effect = s.obey(a.sessionNamed(id), &order) })
		reply(effect, nil)
	})
}

func (a *account) sessionNamed(id string) *session {
	for _, c := range a.sessions {
		if c.id == id && c.phase != closed {
			return c
		}
	}
	return nil
}

// obey applies an order to the stay, or to one of its sessions if target is not nil.
func (s *step) obey(target *session, order *Order) (effect Effect) {
	for _, c := range s.sessions {
		if c.phase > postpaid || target != nil && c != target {
			continue
		}
		if c.state = s.share(amended(c.state, order.State)); order.State != nil {
			_ = s.issuer.oversee(c, false) // only a newcomer can be vetoed
		}
		if order.Reauthorize {
			if own := s.reauthorize(c, order); own == WillAsk || effect == NothingToAsk {
				effect = own
			}
		}
	}
	s.command(order.Controls)
	s.followInterval()
	if order.Disconnect {
		s.stop(Disconnected, "the server disconnected it")
	}
	return effect
}

func (s *step) reauthorize(c *session, order *Order) (effect Effect) {
	quotas := s.quotasOf(c)
	for i := range quotas {
		q := &quotas[i]
		inScope := s.shared || len(order.RatingGroups)+len(order.Pools) == 0 ||
			slices.Contains(order.RatingGroups, s.scheme.categories[q.bucket].RatingGroup) ||
			q.pool != nil && slices.Contains(order.Pools, q.pool.ID) ||
			len(order.Pools) > 0 && q.reason != "" // it left its pool with its credit, and this may be that pool's top-up
		if !inScope || q.standing == free {
			continue
		}
		q.unlessGranted = q.wanting && !order.Afresh && (q.due != Forced || q.unlessGranted)
		q.due, q.trigger = Forced, 0
		if !q.unlessGranted {
			effect = WillAsk
		}
		effect = cmp.Or(effect, AlreadyAsking)
	}
	if !c.out {
		c.wakeAt = 0 // the server is evidently back
	}
	return effect
}
