package api

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"net/url"

	"tallygate/agent/pcn"
)

// maxDecisionSize has room for about ten thousand flows.
const maxDecisionSize = 1 << 20

var errNoIngress = errors.New("this agent is not a PCN ingress node: its configuration has no pcn.ingress")

// routePCN serves the decisions, for which the draft has no message.
func routePCN(mux *http.ServeMux, ingress func() *pcn.Ingress) {
	answer := func(w http.ResponseWriter, work func(*pcn.Ingress) (pcn.Admissions, error)) {
		if admissions, err := acrossReloads(ingress, errNoIngress, work); err != nil {
			refuse(w, decisionStatus(err), err)
		} else {
			reply(w, http.StatusOK, admissions)
		}
	}
	mux.HandleFunc("GET /v1/pcn/flows", func(w http.ResponseWriter, r *http.Request) {
		answer(w, func(i *pcn.Ingress) (pcn.Admissions, error) { return i.Flows(r.URL.Query().Get("aggregate")) })
	})
	for _, action := range []pcn.Action{pcn.Admit, pcn.Block, pcn.Terminate} {
		mux.HandleFunc("POST /v1/pcn/"+string(action), func(w http.ResponseWriter, r *http.Request) {
			decision := pcn.Decision{Action: action}
			if err := readJSON(r, &decision); err != nil {
				refuse(w, http.StatusBadRequest, fmt.Errorf("%w: it must be a JSON object: %w", pcn.ErrBadDecision, err))
				return
			}
			audit(r, slog.String("aggregate", fmt.Sprintf("%.255s", decision.Aggregate)), slog.Int("flows", len(decision.Flows)),
				slog.Uint64("rate", decision.Rate), slog.Bool("all", decision.All))
			answer(w, func(i *pcn.Ingress) (pcn.Admissions, error) { return i.Decide(&decision) })
		})
	}
}

func decisionStatus(err error) int {
	switch {
	case errors.Is(err, errNoIngress), errors.Is(err, pcn.ErrUnknownAggregate):
		return http.StatusNotFound
	case errors.Is(err, pcn.ErrBadDecision):
		return http.StatusBadRequest
	default:
		return http.StatusInternalServerError
	}
}

// Decide has the agent carry out a PCN decision, and returns the flows that it changed.
func (c *Client) Decide(ctx context.Context, decision pcn.Decision) (pcn.Admissions, error) {
	return post[pcn.Admissions](ctx, c, "/v1/pcn/"+string(decision.Action), decision, requestTimeout)
}

// PCNFlows returns the flows of an ingress aggregate, fastest first.
func (c *Client) PCNFlows(ctx context.Context, aggregate string) (pcn.Admissions, error) {
	return get[pcn.Admissions](ctx, c, "/v1/pcn/flows?aggregate="+url.QueryEscape(aggregate))
}
