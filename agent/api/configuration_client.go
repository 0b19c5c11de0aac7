package api

import (
	"context"
	"encoding/json"
	"net/http"
	"time"
)

// ChangeTimeout is the longest that a reload may take. It leaves time to attach thousands of interfaces.
const ChangeTimeout = time.Hour

// Configuration returns the configuration in force, as JSON.
func (c *Client) Configuration(ctx context.Context) (json.RawMessage, error) {
	return get[json.RawMessage](ctx, c, configRoute)
}

// ValidateConfiguration says what ReplaceConfiguration would change.
func (c *Client) ValidateConfiguration(ctx context.Context, document []byte) (Change, error) {
	return c.change(ctx, http.MethodPost, configRoute+"/validate", AnyETag, document)
}

// ReplaceConfiguration puts a configuration in force: on trial, unless confirmWithin is 0.
func (c *Client) ReplaceConfiguration(ctx context.Context, etag string, document []byte, confirmWithin time.Duration) (Change, error) {
	route := configRoute
	if confirmWithin != 0 {
		route += "?confirm_within=" + confirmWithin.String()
	}
	return c.change(ctx, http.MethodPut, route, etag, document)
}

// ConfirmConfiguration keeps the configuration that is on trial.
func (c *Client) ConfirmConfiguration(ctx context.Context) (Change, error) {
	return c.change(ctx, http.MethodPost, configRoute+"/confirm", AnyETag, nil)
}

// RollBackConfiguration ends a trial at once.
func (c *Client) RollBackConfiguration(ctx context.Context) (Change, error) {
	return c.change(ctx, http.MethodPost, configRoute+"/rollback", AnyETag, nil)
}

// ResetConfiguration goes back to the agent's own file.
func (c *Client) ResetConfiguration(ctx context.Context) (Change, error) {
	return c.change(ctx, http.MethodDelete, configRoute, AnyETag, nil)
}

// Reload has the agent read its files again.
func (c *Client) Reload(ctx context.Context) (Change, error) {
	return c.change(ctx, http.MethodPost, "/v1/reload", AnyETag, nil)
}

func (c *Client) change(ctx context.Context, method, route, etag string, body []byte) (Change, error) {
	return call[Change](ctx, c, request{method: method, route: route, ifMatch: etag, body: body, timeout: ChangeTimeout})
}
