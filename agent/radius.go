package agent

import (
	"fmt"

	"tallygate/agent/api"
	"tallygate/agent/config"
	"tallygate/agent/prepaid"
	"tallygate/agent/radius"
	"tallygate/agent/subscriber/outbox"
	"tallygate/platform/transport"
)

// overdueRetransmits is when a prepaid request starts the allowance: as its server is found silent.
const overdueRetransmits = 3

// radiusParts is what the radius section starts.
type radiusParts struct {
	dynamic                   *radius.Dynamic
	authorization, accounting *radius.Client      // nil without such servers
	records                   *prepaid.Accounting // nil without accounting
}

// startRADIUS comes before the ledger runs, which then finds its protocol and observer in place.
func (a *assembly) startRADIUS() (err error) {
	section := a.Config.RADIUS
	if section == nil || a.ledger == nil {
		return nil
	}
	options := prepaidOptions(a.Config)
	sources := radius.NewSources(a.failed, section.Endpoints(), section.SourceAddress)
	a.tasks.start("radius.sources", sources.Run)
	options.NAS.Sources = sources.Now
	a.ledger.NameGateway(options.NAS.Gateway)
	a.radius = &radiusParts{dynamic: radius.NewDynamic(coaChecks(section.CoA), prepaid.NewDynamic(options, a.ledger, a.Log).Handle, a.Log)}
	shared := radius.Options{
		Timing: radius.Timing{
			Retransmit: section.Retransmit, Timeout: section.Timeout, ProbeInterval: section.ProbeInterval, MaxOutstanding: section.MaxOutstanding,
		},
		Identity: options.NAS.Attributes(), Bind: section.SourceAddress, Dynamic: a.radius.dynamic, Alarms: a.alarms, Log: a.Log,
	}
	if section.UsesTLS() {
		if shared.TLS, err = section.TLS.Files().Client(); err != nil {
			return fmt.Errorf("radius.tls: %w", err)
		}
	}
	// The client backs off already, so a report that it gives back needs only a short pause.
	replay := outbox.Replay{Interval: section.Retransmit, Lifetime: section.ReportLifetime}
	if section.Authorizes() {
		a.radius.authorization = a.startRADIUSClient(shared, func(s *config.RADIUSServer) transport.Endpoint { return s.Address.Endpoint })
		client := prepaid.NewClient(options, a.radius.authorization, overdueRetransmits*section.Retransmit)
		if err := a.ledger.Register(config.CreditPrepaid, client, replay); err != nil {
			return err
		}
	}
	if section.Accounts() {
		a.radius.accounting = a.startRADIUSClient(shared, func(s *config.RADIUSServer) transport.Endpoint { return s.Accounting.Endpoint })
		storage := outbox.Options{Store: a.spool, Alarms: a.alarms, Replay: replay}
		if a.radius.records, err = prepaid.OpenAccounting(options, a.radius.accounting, storage, a.Log); err != nil {
			return err
		}
		a.ledger.Observe(a.radius.records)
		if section.Authorizes() {
			a.ledger.Follow(config.CreditPrepaid, a.radius.records.Outbox())
		}
		a.tasks.start("accounting", a.radius.records.Run)
	}
	return nil
}

func (a *assembly) startRADIUSClient(options radius.Options, address func(*config.RADIUSServer) transport.Endpoint) *radius.Client {
	for _, s := range a.Config.RADIUS.Servers {
		if endpoint := address(&s); endpoint.Host != "" {
			options.Servers = append(options.Servers, radius.Server{
				Address: endpoint, Secret: s.Secret.Bytes(), AllowUnsigned: !s.RequireMessageAuthenticator, NoProbes: !s.StatusServer,
			})
		}
	}
	client := radius.NewClient(options)
	a.tasks.start("radius", client.Run)
	return client
}

// listenForCoA comes after the ledger runs, and so stops before it.
func (a *assembly) listenForCoA() error {
	section := a.Config.RADIUS
	if a.radius == nil || section.CoA == nil {
		return nil
	}
	listener, err := a.radius.dynamic.Listen(section.CoA.Listen.Endpoint, section.CoA.Peers(section.Servers))
	if err != nil {
		return fmt.Errorf("radius.coa: %w", err)
	}
	a.tasks.start("radius.coa", listener.Run)
	return nil
}

func coaChecks(section *config.CoA) radius.Checks {
	if section == nil {
		return radius.Checks{Window: radius.DefaultWindow}
	}
	return radius.Checks{Window: section.ReplayWindow, RequireTimestamp: section.RequireTimestamp, RequireSignature: section.RequireMessageAuthenticator}
}

func prepaidOptions(c *config.Config) *prepaid.Options {
	section := c.RADIUS
	options := &prepaid.Options{
		NAS:       prepaid.NAS{Identifier: section.NASIdentifier, Address: section.NASAddress},
		Numbering: section.Prepaid.Numbers(), Incremental: section.Prepaid.Incremental(), ServiceKey: section.Prepaid.ServiceKey,
		SessionPerService:    section.Prepaid.SessionPerService,
		DynamicAuthorization: section.CoA != nil, Filters: c.FilterRules(), Policies: make(map[string]prepaid.Policy),
	}
	for name, p := range c.Policies {
		policy := prepaid.Policy{
			Prepaid: p.Credit == config.CreditPrepaid, Required: p.Prepaid.Required, PerService: p.CategoryMap != "" && !p.Prepaid.SharedQuota,
			Password: p.Prepaid.Password.Bytes(), CHAP: p.Prepaid.Authentication == "chap", IdleTimeout: p.Prepaid.IdleTimeout,
			Interim: p.InterimInterval,
		}
		policy.Accounting = policy.Prepaid && section.Accounts()
		if p.Accounting != nil {
			policy.Accounting = *p.Accounting
		}
		options.Policies[name] = policy
	}
	return options
}

func (r *radiusParts) status() *api.RADIUSStatus {
	if r == nil {
		return nil
	}
	status := &api.RADIUSStatus{CoA: r.dynamic.Status()}
	if r.authorization != nil {
		status.Servers = r.authorization.Status()
	}
	if r.accounting != nil {
		status.AccountingServers, status.Accounting = r.accounting.Status(), new(r.records.Status())
	}
	return status
}
