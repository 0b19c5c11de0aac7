package api

import (
	"context"
	"encoding/json"
	"fmt"
	"log/slog"
	"net/http"
	"slices"
	"strings"

	"tallygate/agent/access"
)

const maxHookSize = 256 << 10

func routeHooks(mux *http.ServeMux, keeper func() *access.Keeper) {
	mux.HandleFunc("POST /v1/hook", func(w http.ResponseWriter, r *http.Request) {
		var events []access.Event
		// A hook may be of a later release than the agent, so unknown keys pass.
		if err := json.NewDecoder(r.Body).Decode(&events); err != nil {
			refuse(w, http.StatusBadRequest, fmt.Errorf("reading the events: %w", err))
			return
		}
		described := make([]string, len(events))
		for i, event := range events {
			described[i] = fmt.Sprintf("%.32s %.255s down=%t", event.Server, event.ID, event.Down)
		}
		audit(r, slog.String("events", strings.Join(described, ", ")))
		_, err := acrossReloads(keeper, errNoSubscribers, func(k *access.Keeper) (struct{}, error) {
			return struct{}{}, k.Apply(r.Context(), slices.Clone(events))
		})
		if err != nil {
			refuse(w, http.StatusConflict, err)
			return
		}
		reply(w, http.StatusOK, struct{}{})
	})
}

// Hook hands over an access server's events, and waits for the outcome for as long as the context lasts.
func (c *Client) Hook(ctx context.Context, events []access.Event) error {
	_, err := post[struct{}](ctx, c, "/v1/hook", events, 0)
	return err
}
