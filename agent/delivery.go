package agent

import (
	"context"
	"fmt"
	"slices"

	"tallygate/agent/config"
	"tallygate/exporter/crane/client"
	"tallygate/platform/transport"
	"tallygate/spool"
)

// exporter is a running reader of the spool.
type exporter struct {
	// drained returns once all that is now in the spool is delivered.
	drained func(context.Context) error
	// hasPeer reports whether anything may be taking its records now.
	hasPeer func() bool
}

func (a *assembly) startSpool() (err error) {
	settings := spoolSettings(a.Config)
	options := spool.Options{Dir: string(a.Config.StateDir), MaxSize: settings.MaxSize, Consumers: settings.Consumers, Alarms: a.alarms, Log: a.Log}
	if a.spool, err = spool.Open(options); err != nil {
		return err
	}
	a.tasks.closeLater("spool", a.closeSpool)
	a.limitWaiting()
	return a.checkIdentity()
}

func craneConsumers(section *config.CRANE) (consumers []spool.Consumer) {
	if section == nil {
		return nil
	}
	for _, session := range section.Sessions {
		consumers = append(consumers, spool.Consumer{Name: client.CursorName(session.ID), Required: session.Required})
	}
	return consumers
}

func (a *assembly) startCRANE() (err error) {
	section := a.Config.CRANE
	if section == nil {
		return nil
	}
	options := client.Options{Spool: a.spool, Vendor: "Tallygate " + a.version, Status: a.statusRecord, Alarms: a.alarms, Log: a.Log}
	for _, listener := range section.Listen {
		options.Listen = append(options.Listen, listener.Endpoint)
	}
	options.Sessions = craneSessions(section)
	if section.Uses(transport.TLS) {
		if options.TLS, err = section.TLS.Files().Server(); err != nil {
			return fmt.Errorf("crane.tls: %w", err)
		}
	}
	if a.crane, err = client.Open(options); err != nil {
		return fmt.Errorf("crane: %w", err)
	}
	a.tasks.start("crane", a.crane.Run)
	a.exporters = append(a.exporters, exporter{drained: a.crane.Drained, hasPeer: a.hasCRANEServer})
	return nil
}

func (a *assembly) retuneCRANE() error {
	if a.crane == nil {
		return nil
	}
	return a.crane.SetSessions(craneSessions(a.Config.CRANE))
}

func craneSessions(section *config.CRANE) (sessions []client.Session) {
	for i := range section.Sessions {
		sessions = append(sessions, craneSession(&section.Sessions[i]))
	}
	return sessions
}

func craneSession(s *config.CRANESession) client.Session {
	session := client.Session{
		ID: s.ID, Name: s.Name, Description: s.Description, Dialect: s.Dialect, DisabledKeys: s.DisabledKeys,
		AckTimeout: s.AckTimeout, UnackedThreshold: s.UnackedThreshold, Window: s.Window, FailbackDelay: s.FailbackDelay,
	}
	for _, server := range s.Servers {
		session.Servers = append(session.Servers, client.Server(server))
	}
	return session
}

// deliver waits until the exporters have emptied the spool. Emptying a full one releases its
// overflow record, so that may take a second round.
func (a *Agent) deliver(ctx context.Context, exporters []exporter) error {
	for len(exporters) > 0 {
		wasFull := a.spool.Status().Full
		for _, e := range exporters {
			if err := e.drained(ctx); err != nil {
				return err
			}
		}
		if !wasFull {
			break
		}
		if _, grown := a.spool.Head(); a.spool.Status().Full {
			select {
			case <-grown:
			case <-ctx.Done():
				return ctx.Err()
			}
		}
	}
	return ctx.Err()
}

func (a *Agent) exportersWithPeers() []exporter {
	return slices.DeleteFunc(a.allExporters(), func(e exporter) bool { return !e.hasPeer() })
}

func (a *Agent) hasCRANEServer() bool {
	for _, session := range a.crane.Status().Sessions {
		for _, server := range session.Servers {
			if server.State == client.Active || server.State == client.Standby {
				return true
			}
		}
	}
	return false
}
