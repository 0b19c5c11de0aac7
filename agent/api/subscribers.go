package api

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"log/slog"
	"net/http"
	"net/netip"
	"net/url"
	"strconv"
	"time"

	"tallygate/agent/subscriber"
)

const (
	subscribersRoute   = "/v1/subscribers"
	defaultSubscribers = 100
	maxSubscribers     = 1000
	maxAdmissionSize   = 32 << 10
	// admissionTimeout outlasts any credit server's request timeout.
	admissionTimeout = 5 * time.Minute
)

// SubscriberStatus is the subscribers' part of Status.
type SubscriberStatus struct {
	subscriber.Summary
	Packets SubscriberPackets `json:"packets"`
}

// SubscriberPackets counts the buffers that did not pass, since the datapath was first attached.
type SubscriberPackets struct {
	Unknown    uint64 `json:"unknown"`
	Malformed  uint64 `json:"malformed"`
	Unmatched  uint64 `json:"unmatched"`
	Filtered   uint64 `json:"filtered"`
	NoCredit   uint64 `json:"noCredit"`
	Redirected uint64 `json:"redirected"`
	LostEvents uint64 `json:"lostEvents"`
	Throttled  uint64 `json:"throttled"`
}

// Admission is the body of POST /v1/subscribers.
type Admission struct {
	ID string `json:"id"`
	// Addresses replace the subscriber's, unless KeepAddresses is set.
	Addresses     []string `json:"addresses"`
	KeepAddresses bool     `json:"keepAddresses,omitempty"`
	Policy        string   `json:"policy,omitempty"`
	Source        string   `json:"source,omitempty"`
	subscriber.Identity
	Password subscriber.Password `json:"password,omitempty"`
}

// Subscriber checks the admission.
func (a *Admission) Subscriber() (s subscriber.Subscriber, err error) {
	s = subscriber.Subscriber{ID: a.ID, Policy: a.Policy, Source: a.Source, Identity: a.Identity, Password: a.Password}
	if s.Addresses, err = ParseAddresses(a.Addresses); err == nil {
		err = s.Normalize()
	}
	return s, err
}

// ParseAddresses reads a subscriber's addresses and prefixes.
func ParseAddresses(texts []string) ([]netip.Prefix, error) {
	prefixes := make([]netip.Prefix, len(texts))
	for i, text := range texts {
		var err error
		if prefixes[i], err = subscriber.ParseAddress(text); err != nil {
			return nil, err
		}
	}
	return prefixes, nil
}

// SubscriberPage is the answer to GET /v1/subscribers.
type SubscriberPage struct {
	Subscribers []subscriber.View `json:"subscribers"`
	// Next, unless it is empty, is the `after` of the next page.
	Next string `json:"next,omitempty"`
}

// Deletion is the answer to DELETE /v1/subscribers/ID.
type Deletion struct {
	Deleted bool `json:"deleted"`
}

var errNoSubscribers = errors.New("the agent's configuration has no subscribers section")

type subscriberRoutes struct{ ledger func() *subscriber.Ledger }

func routeSubscribers(mux *http.ServeMux, ledger func() *subscriber.Ledger) {
	routes := subscriberRoutes{ledger}
	mux.HandleFunc("POST "+subscribersRoute, routes.add)
	mux.HandleFunc("GET "+subscribersRoute, routes.list)
	mux.HandleFunc("GET "+subscribersRoute+"/{id}", routes.show)
	mux.HandleFunc("DELETE "+subscribersRoute+"/{id}", routes.delete)
}

func (s subscriberRoutes) add(w http.ResponseWriter, r *http.Request) {
	var admission Admission
	if err := readJSON(r, &admission); err != nil {
		refuse(w, http.StatusBadRequest, fmt.Errorf("reading the subscriber: %w", err))
		return
	}
	described, err := admission.Subscriber()
	if err != nil {
		refuse(w, http.StatusBadRequest, err)
		return
	}
	audit(r, slog.String("subscriber", described.ID), slog.Any("addresses", described.Addresses), slog.String("policy", described.Policy))
	view, err := acrossReloads(s.ledger, errNoSubscribers, func(l *subscriber.Ledger) (subscriber.View, error) {
		if admission.KeepAddresses {
			return l.AddAddresses(r.Context(), described)
		}
		return l.Add(r.Context(), described)
	})
	conclude(w, view, err, http.StatusConflict)
}

func (s subscriberRoutes) list(w http.ResponseWriter, r *http.Request) {
	limit, err := limitOf(r, defaultSubscribers, maxSubscribers)
	if err != nil {
		refuse(w, http.StatusBadRequest, err)
		return
	}
	views, err := acrossReloads(s.ledger, errNoSubscribers, func(l *subscriber.Ledger) ([]subscriber.View, error) {
		return l.Search(r.URL.Query().Get("search"), r.URL.Query().Get("after"), r.URL.Query().Get("source"), limit)
	})
	page := SubscriberPage{Subscribers: append([]subscriber.View{}, views...)}
	if len(views) == limit {
		page.Next = views[limit-1].ID
	}
	conclude(w, page, err, http.StatusInternalServerError)
}

func (s subscriberRoutes) show(w http.ResponseWriter, r *http.Request) {
	view, err := acrossReloads(s.ledger, errNoSubscribers, func(l *subscriber.Ledger) (subscriber.View, error) {
		return l.Show(r.PathValue("id"))
	})
	conclude(w, view, err, http.StatusInternalServerError)
}

func (s subscriberRoutes) delete(w http.ResponseWriter, r *http.Request) {
	addresses, err := ParseAddresses(r.URL.Query()["address"])
	if err != nil {
		refuse(w, http.StatusBadRequest, err)
		return
	}
	audit(r, slog.Any("addresses", addresses))
	deleted, err := acrossReloads(s.ledger, errNoSubscribers, func(l *subscriber.Ledger) (bool, error) {
		return l.Delete(r.Context(), r.PathValue("id"), addresses...)
	})
	conclude(w, Deletion{deleted}, err, http.StatusInternalServerError)
}

// conclude replies with the ledger's outcome. otherwise is the status for an error that has none of its own.
func conclude[T any](w http.ResponseWriter, body T, err error, otherwise int) {
	switch {
	case err == nil:
		reply(w, http.StatusOK, body)
	case errors.Is(err, errNoSubscribers), errors.Is(err, subscriber.ErrUnknown):
		refuse(w, http.StatusNotFound, err)
	case errors.Is(err, subscriber.ErrStopped):
		refuse(w, http.StatusServiceUnavailable, err)
	default:
		refuse(w, otherwise, err)
	}
}

// AddSubscriber returns when the subscriber is admitted or refused.
func (c *Client) AddSubscriber(ctx context.Context, admission *Admission) (subscriber.View, error) {
	return post[subscriber.View](ctx, c, subscribersRoute, admission, admissionTimeout)
}

// DeleteSubscriber takes addresses from a subscriber, or with none, deletes it.
func (c *Client) DeleteSubscriber(ctx context.Context, id string, addresses []string) (Deletion, error) {
	route := subscriberRoute(id) + "?" + url.Values{"address": addresses}.Encode()
	return call[Deletion](ctx, c, request{method: http.MethodDelete, route: route, timeout: admissionTimeout})
}

// Subscriber describes one subscriber.
func (c *Client) Subscriber(ctx context.Context, id string) (subscriber.View, error) {
	return get[subscriber.View](ctx, c, subscriberRoute(id))
}

func subscriberRoute(id string) string { return subscribersRoute + "/" + url.PathEscape(id) }

// Subscribers yields all subscribers, or those of one source, in order of ID. An error ends it.
func (c *Client) Subscribers(ctx context.Context, source string) iter.Seq2[*subscriber.View, error] {
	return func(yield func(*subscriber.View, error) bool) {
		query := url.Values{"limit": {strconv.Itoa(maxSubscribers)}, "source": {source}}
		for more := true; more; {
			page, err := get[SubscriberPage](ctx, c, subscribersRoute+"?"+query.Encode())
			if err != nil {
				yield(nil, err)
				return
			}
			for i := range page.Subscribers {
				if !yield(&page.Subscribers[i], nil) {
					return
				}
			}
			query.Set("after", page.Next)
			more = page.Next != ""
		}
	}
}
