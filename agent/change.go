package agent

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"

	"tallygate/agent/config"
	"tallygate/platform/transport"
)

// change is the step from one configuration to another. What it restarts is the same in both directions.
type change struct {
	before, after *config.Config
	keys          []string
}

func changeBetween(before, after *config.Revision) change {
	return change{before.Config, after.Config, before.Differences(after)}
}

func (c change) reversed() change { return change{c.after, c.before, c.keys} }

func under(key, section string) bool { return key == section || strings.HasPrefix(key, section+".") }

// touches reports whether one of the keys, a key in it, or a section around it has changed.
func (c change) touches(keys ...string) bool {
	return slices.ContainsFunc(c.keys, func(changed string) bool {
		return slices.ContainsFunc(keys, func(key string) bool { return under(changed, key) || under(key, changed) })
	})
}

func (c change) staysWithin(sections ...string) bool {
	return !slices.ContainsFunc(c.keys, func(changed string) bool {
		return !slices.ContainsFunc(sections, func(section string) bool { return under(changed, section) })
	})
}

func (c change) flips(condition func(*config.Config) bool) bool {
	return condition(c.before) != condition(c.after)
}

func onChangeOf(keys ...string) func(change) bool {
	return func(c change) bool { return c.touches(keys...) }
}

// restartsDiameter covers all that a capabilities exchange says.
func (c change) restartsDiameter() bool {
	speaksPCN := func(c *config.Config) bool { return c.PCN != nil && (c.PCN.Egress != nil || c.PCN.Ingress != nil) }
	return c.touches("diameter", "gy.profile", "gy.avps", "pcn.codes") || c.flips(speaksPCN)
}

// restartsGateway goes by what it does not use, so that a new key is never ignored.
// Its firewall turns connection tracking on for a conntrack source.
func (c change) restartsGateway() bool {
	return !c.staysWithin("control", "api", "spool", "crane", "ipfix", "hooks", "collectors.conntrack", "collectors.capture") ||
		c.after.PCN.ReadsCapture() && c.touches("collectors.capture.files") ||
		c.after.Subscribers != nil && c.after.MayRedirect() && c.flips(tracksConnections)
}

func (c change) restartsHooks() bool { return c.restartsGateway() || c.touches("hooks") }

// restartsConntrack includes the step that drops its baselines when another live source takes over.
func (c change) restartsConntrack() bool {
	return c.flips(tracksConnections) || !tracksConnections(c.after) && c.touches("collectors")
}

func (c change) restartsFiles() bool {
	return c.flips((*config.Config).Exports) ||
		c.touches("collectors.capture.files", "collectors.active_timeout", "collectors.idle_timeout", "collectors.max_flows")
}

func tracksConnections(c *config.Config) bool { return c.Collectors.Conntrack != nil }

func capturesLive(c *config.Config) bool {
	return c.Collectors.Capture != nil && len(c.Collectors.Capture.Interfaces) > 0
}

// needsRestart lists the changed keys that a running agent cannot take up.
func (c change) needsRestart() (keys []string) {
	for _, key := range []string{"state_dir", "datapath.pin_dir", "collectors.conntrack.receive_buffer"} {
		if slices.Contains(c.keys, key) {
			keys = append(keys, key)
		}
	}
	if cmp.Or(c.before.Control.Socket, config.DefaultSocket) != cmp.Or(c.after.Control.Socket, config.DefaultSocket) {
		keys = append(keys, "control.socket")
	}
	return keys
}

// tryListeners and findFiles look for the usual causes of a failed start while nothing has been stopped yet.
func (c change) tryListeners() error {
	var errs []error
	held := listenersOf(c.before)
	for _, wanted := range listenersOf(c.after) {
		// An address of our own would look taken.
		if wanted.Port != 0 && !slices.ContainsFunc(held, func(l listener) bool { return l.Port == wanted.Port }) {
			if err := transport.CanListen(wanted.Endpoint); err != nil {
				errs = append(errs, fmt.Errorf("%s: %w", wanted.key, err))
			}
		}
	}
	return errors.Join(errs...)
}

func (c change) findFiles() error {
	if !c.restartsFiles() {
		return nil
	}
	_, missing := findCaptureFiles(c.after)
	for i, err := range missing {
		missing[i] = fmt.Errorf("%s: %w", filesKey, err)
	}
	return errors.Join(missing...)
}

type listener struct {
	key string
	transport.Endpoint
}

func listenersOf(c *config.Config) (all []listener) {
	for _, address := range cmp.Or(c.API, new(config.API)).Listen {
		all = append(all, listener{"api.listen", address.Endpoint})
	}
	for _, address := range cmp.Or(c.CRANE, new(config.CRANE)).Listen {
		all = append(all, listener{"crane.listen", address.Endpoint})
	}
	for _, address := range cmp.Or(c.Diameter, new(config.Diameter)).Listen {
		all = append(all, listener{"diameter.listen", address.Endpoint})
	}
	if c.Subscribers != nil && c.RADIUS != nil && c.RADIUS.CoA != nil {
		all = append(all, listener{"radius.coa.listen", c.RADIUS.CoA.Listen.Endpoint})
	}
	if c.Subscribers != nil && c.MayRedirect() {
		all = append(all, listener{"subscribers.redirect.port", transport.Endpoint{Scheme: transport.TCP, Host: "0.0.0.0", Port: c.Subscribers.Redirect.Port}})
	}
	return all
}
