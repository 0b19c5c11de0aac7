package agent

import (
	"context"
	"fmt"

	"tallygate/agent/gy"
	"tallygate/agent/subscriber"
	"tallygate/agent/subscriber/outbox"
)

// startGy comes after the node and the ledger are open, and before either starts.
func (a *assembly) startGy() error {
	section := a.Config.Gy
	if section == nil {
		return nil
	}
	options := section.Options(a.Config.Diameter.OriginRealm)
	options.Predictor, options.Succession = a.predictor(), &a.gySuccession
	if a.ledger == nil {
		a.gy = gy.New(options, a.diameter, noSessions{}, a.Log)
		return nil
	}
	client := gy.New(options, a.diameter, a.ledger, a.Log)
	a.gy = client
	a.tasks.closeLater("gy", func() error { client.Close(); return nil })
	if err := a.ledger.Register(gy.Name, client, outbox.Replay(section.Replay)); err != nil {
		return fmt.Errorf("gy: %w", err)
	}
	return nil
}

// drainGyLater comes after the ledger has started, which must still be there to store the last answers.
func (a *assembly) drainGyLater() error {
	client := a.gy
	if client != nil {
		a.tasks.closeLater("gy", func() error { client.Drain(); return nil })
	}
	return nil
}

// noSessions lets an operator try the peers before any subscriber is configured.
type noSessions struct{}

func (noSessions) Order(context.Context, string, subscriber.Order) (subscriber.Effect, error) {
	return subscriber.NothingToAsk, subscriber.ErrUnknown
}

func (noSessions) Lacks(string, uint32) bool { return false }
