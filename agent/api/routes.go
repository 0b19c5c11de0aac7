package api

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/netip"
	"strconv"

	"tallygate/agent/access"
	"tallygate/agent/forecast"
	"tallygate/agent/pcn"
	"tallygate/agent/subscriber"
	"tallygate/spool/record"
)

const (
	defaultFlows = 20
	maxFlows     = 1000
)

// Agent is what the routes ask of the daemon. A component is nil if it is not configured, and a reload may replace it.
type Agent interface {
	Configurable
	Watched
	Backup(to io.Writer) error
	Keeper() *access.Keeper
	Status() Status
	Checkup() Checkup
	Readiness() Readiness
	Forecast() *forecast.Report
	Ledger() *subscriber.Ledger
	LargestFlows(n int) []record.Flow
	PCNIngress() *pcn.Ingress
}

// Handler serves the routes. Each needs a row in Routes too.
func Handler(agent Agent) http.Handler {
	mux := http.NewServeMux()
	mux.HandleFunc("GET /v1/status", func(w http.ResponseWriter, _ *http.Request) {
		reply(w, http.StatusOK, agent.Status())
	})
	mux.HandleFunc("GET /v1/alarms", func(w http.ResponseWriter, _ *http.Request) {
		reply(w, http.StatusOK, agent.Status().Alarms)
	})
	mux.HandleFunc("GET /v1/flows", func(w http.ResponseWriter, r *http.Request) {
		limit, err := limitOf(r, defaultFlows, maxFlows)
		if err != nil {
			refuse(w, http.StatusBadRequest, err)
			return
		}
		reply(w, http.StatusOK, describeFlows(agent.LargestFlows(limit)))
	})
	routeSubscribers(mux, agent.Ledger)
	routeHooks(mux, agent.Keeper)
	routeConfiguration(mux, agent)
	routePCN(mux, agent.PCNIngress)
	routeForecast(mux, agent.Forecast)
	routeHealth(mux, agent)
	routeBackup(mux, agent.Backup)
	routeWatching(mux, agent)
	return mux
}

// acrossReloads does work on a component, and again on its successor if it failed while a reload replaced it.
func acrossReloads[C, T any](current func() *C, absent error, work func(*C) (T, error)) (result T, err error) {
	for component := current(); component != nil; {
		tried := component
		if result, err = work(tried); err == nil {
			return result, nil
		}
		if component = current(); component == tried {
			return result, err
		}
	}
	return result, absent
}

// readJSON takes one value with no unknown key, and nothing after it.
func readJSON[T any](r *http.Request, into *T) error {
	decoder := json.NewDecoder(r.Body)
	decoder.DisallowUnknownFields()
	err := decoder.Decode(into)
	switch mistyped, isMistyped := errors.AsType[*json.UnmarshalTypeError](err); {
	case isMistyped:
		return fmt.Errorf("%s cannot be this %.100s", cmp.Or(mistyped.Field, "the body"), mistyped.Value)
	case errors.Is(err, io.EOF):
		return errors.New("the body is empty")
	case err != nil:
		return err
	}
	if _, err := decoder.Token(); !errors.Is(err, io.EOF) {
		return errors.New("something follows the JSON")
	}
	return nil
}

func limitOf(r *http.Request, standard, most int) (int, error) {
	text := r.URL.Query().Get("limit")
	if text == "" {
		return standard, nil
	}
	limit, err := strconv.Atoi(text)
	if err != nil || limit < 1 || limit > most {
		return 0, fmt.Errorf("limit must be a number from 1 to %d", most)
	}
	return limit, nil
}

// Endpoint writes an address with its port, or alone if the port is 0.
func Endpoint(address netip.Addr, port uint16) string {
	if port == 0 {
		return address.String()
	}
	return netip.AddrPortFrom(address, port).String()
}

func describeFlows(flows []record.Flow) []Flow {
	described := make([]Flow, len(flows))
	for i, f := range flows {
		described[i] = Flow{
			Source: Endpoint(f.Source, f.SourcePort), Destination: Endpoint(f.Destination, f.DestinationPort), Protocol: f.Protocol,
			Interface: f.InterfaceName, Subscriber: f.UserName, Octets: f.Octets, Packets: f.Packets,
			BitsPerSecond: 8000 * float64(f.Octets) / float64(max(f.End-f.Start, 1000)),
		}
	}
	return described
}

func reply[T any](w http.ResponseWriter, status int, body T) {
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(status)
	_ = json.NewEncoder(w).Encode(body) // it fails only if the caller has gone
}

func refuse(w http.ResponseWriter, status int, err error) {
	reply(w, status, Refusal{Message: err.Error()})
}
