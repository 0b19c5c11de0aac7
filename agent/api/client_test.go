package api

import (
	"context"
	"errors"
	"log/slog"
	"net/http"
	"path/filepath"
	"testing"

	"tallygate/agent/config"
	"tallygate/lab/rig"
)

func clientOf(t *testing.T, handler http.HandlerFunc) *Client {
	socket := filepath.Join(t.TempDir(), "s")
	listener, err := Listen(socket)
	rig.Check(t, err)
	server := NewServer(handler, slog.New(slog.DiscardHandler))
	server.ServeSocket(listener)
	t.Cleanup(func() { rig.Check(t, server.Close()) })
	return NewClient(socket)
}

func TestClientHearsAnEarlyRefusal(t *testing.T) {
	client := clientOf(t, func(http.ResponseWriter, *http.Request) { t.Error("it has reached the handler") })
	_, err := client.ValidateConfiguration(t.Context(), make([]byte, config.MaxSize+1))
	if refusal, ok := errors.AsType[*Refusal](err); !ok || refusal.Status != http.StatusRequestEntityTooLarge {
		t.Errorf("got %v", err)
	}
}

func TestClientGivesUpWithItsContext(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	client := clientOf(t, func(_ http.ResponseWriter, r *http.Request) {
		cancel()
		<-r.Context().Done()
	})
	if _, err := client.Status(ctx); !errors.Is(err, context.Canceled) {
		t.Errorf("got %v", err)
	}
}
