package metrics

import (
	"tallygate/agent/api"
	"tallygate/exporter/crane/client"
	"tallygate/exporter/ipfix"
)

func (s scrape) crane(status *client.Status) {
	s.gauge("crane_connections", "Open CRANE connections.", float64(status.Connections))
	s.counter("crane_accepted_connections_total", "CRANE connections accepted.", status.Accepted)
	s.counter("crane_refused_connections_total", "Connections from strangers, over the limit, or without CONNECT.", status.Refused)
	s.counter("crane_malformed_messages_total", "Connections closed for a message that was malformed or out of place.", status.Malformed)
	s.counter("crane_received_errors_total", "ERROR messages from servers.", status.ErrorsReceived)
	s.counter("crane_version_queries_total", "Version queries on UDP.", status.VersionQueries)
	for _, session := range status.Sessions {
		s.with("session", decimal(session.ID)).craneSession(&session)
	}
}

func (s scrape) craneSession(session *client.SessionStatus) {
	s.gauge("crane_pending_records", "Stored records that are not acknowledged.", float64(session.Pending))
	s.gauge("crane_in_flight_records", "Those of them that are on their way.", float64(session.InFlight))
	s.counter("crane_acknowledged_records_total", "Records that a server acknowledged.", session.Acknowledged)
	s.counter("crane_resent_records_total", "Records sent again, with the D bit.", session.Resent)
	s.counter("crane_failovers_total", "Times that the records moved to another server.", session.Failovers)
	s.counter("crane_stray_acks_total", "Acknowledgements of records that their sender was never sent.", session.StrayAcks)
	for _, server := range session.Servers {
		s, active := s.with("server", api.Endpoint(server.Address, server.Port)), server.State == client.Active
		s.gauge("crane_server_up", "1 if the server is active or on standby.", oneIf(active || server.State == client.Standby))
		s.gauge("crane_server_active", "1 if the server gets the session's records.", oneIf(active))
	}
}

func (s scrape) ipfix(status *ipfix.Status) {
	for _, collector := range status.Collectors {
		s := s.with("collector", collector.Address).with("domain", decimal(collector.Domain))
		s.gauge("ipfix_collector_up", "1 if the collector can be reached, as far as its transport tells.", oneIf(collector.State == ipfix.Up))
		s.gauge("ipfix_pending_records", "Records that the spool keeps for the collector.", float64(collector.Pending))
		s.counter("ipfix_sent_records_total", "Records written, counted each time.", collector.Sent)
		s.counter("ipfix_resent_records_total", "Records taken back to be written again.", collector.Resent)
		s.counter("ipfix_skipped_records_total", "Records deleted at the spool's cap before they were sent.", collector.Skipped)
		s.counter("ipfix_shortened_records_total", "Records whose text was cut to fit a message.", collector.Shortened)
		s.counter("ipfix_messages_total", "IPFIX messages written.", collector.Messages)
		s.counter("ipfix_failures_total", "Failed attempts to connect, and broken sessions.", collector.Failures)
	}
}
