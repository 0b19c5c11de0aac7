package client

import (
	"net/netip"

	"tallygate/exporter/crane/wire"
)

// Status describes a client now. Its counts begin when the client is opened.
type Status struct {
	// Listeners are the endpoints, with the ports that they were really given.
	Listeners   []string `json:"listeners"`
	Connections int      `json:"connections"`
	Accepted    uint64   `json:"accepted"`
	// Refused counts connections from strangers or over the limit, and those that never sent CONNECT.
	Refused uint64 `json:"refused"`
	// Malformed counts the connections closed for a message that was malformed or out of place.
	Malformed      uint64          `json:"malformed"`
	ErrorsReceived uint64          `json:"errorsReceived"`
	VersionQueries uint64          `json:"versionQueries"`
	Sessions       []SessionStatus `json:"sessions"`
}

// SessionStatus describes one session.
type SessionStatus struct {
	ID      uint8        `json:"id"`
	Name    string       `json:"name"`
	Dialect wire.Dialect `json:"dialect"`
	// Pending counts the stored records not yet acknowledged, InFlight those of them on their way.
	// A disabled template's records are pending until sending has passed them, and in no count after that.
	Pending  uint64 `json:"pending"`
	InFlight uint64 `json:"inFlight"`
	SessionCounts
	BootTime uint32 `json:"bootTime"`
	// DSN is that of the first record not yet acknowledged.
	DSN      uint32         `json:"dsn"`
	ConfigID uint8          `json:"configId"`
	Servers  []ServerStatus `json:"servers"`
}

// SessionCounts is what a session has done.
type SessionCounts struct {
	Acknowledged uint64 `json:"acknowledged"`
	// Resent counts records sent with the D bit.
	Resent uint64 `json:"resent"`
	// Failovers counts the times that records moved to another server, back again included.
	Failovers uint64 `json:"failovers"`
	// StrayAcks counts acks of records that their sender was never sent.
	StrayAcks uint64 `json:"strayAcks"`
}

// ServerStatus describes one configured server.
type ServerStatus struct {
	Address  netip.Addr  `json:"address"`
	Port     uint16      `json:"port,omitempty"`
	Priority int         `json:"priority"`
	State    ServerState `json:"state"`
}

// ServerState is a server's part in a session.
type ServerState string

// The states of a server.
const (
	Down         ServerState = "down"         // not in the session
	Stopped      ServerState = "stopped"      // connected, but it has sent STOP or not yet START
	Negotiating  ServerState = "negotiating"  // it has not yet accepted the templates
	Unresponsive ServerState = "unresponsive" // it timed out, and has acknowledged nothing since
	Standby      ServerState = "standby"      // ready for records
	Active       ServerState = "active"       // it gets the records
)

func (m *machine) status() SessionStatus {
	status := SessionStatus{
		ID: m.ID, Name: m.Name, Dialect: m.Dialect,
		Pending: m.pending(), InFlight: m.skipped.others(m.ledger.Acked, m.ledger.sentEnd), SessionCounts: m.counts,
		BootTime: m.ledger.BootTime, DSN: m.ledger.dsn(m.ledger.Acked), ConfigID: m.templates.configID,
	}
	for _, server := range m.Servers {
		status.Servers = append(status.Servers, ServerStatus{server.Address, server.Port, server.Priority, Down})
	}
	// Of several connections that match one entry, the active one speaks for it, or else the newest.
	for _, p := range m.peers {
		if m.active == nil || p == m.active || p.server != m.active.server {
			status.Servers[p.server].State = m.stateOf(p)
		}
	}
	return status
}

// pending does not go by the cursor, which lags behind the acks where some records have no DSN.
func (m *machine) pending() uint64 {
	l := &m.ledger
	unread := m.boundaries.Count(l.frontier.ID, m.head)
	if l.Acked > l.frontier.Seq { // an earlier process had come further
		return unread - min(unread, l.Acked-l.frontier.Seq)
	}
	return unread + m.skipped.others(l.Acked, l.frontier.Seq)
}

func (m *machine) stateOf(p *peer) ServerState {
	switch {
	case !p.started:
		return Stopped
	case !p.ready():
		return Negotiating
	case p.suspect:
		return Unresponsive
	case p != m.active:
		return Standby
	default:
		return Active
	}
}
