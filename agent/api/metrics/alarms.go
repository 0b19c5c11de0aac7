package metrics

import (
	"cmp"

	"tallygate/platform/alarm"
)

// An alarm is critical if traffic goes unbilled, unenforced or unserved while it lasts.
const (
	critical = "critical"
	warning  = "warning"
)

// severities has every alarm, so that each has a series before it is first raised.
var severities = map[alarm.Name]string{
	"attach_failed":             critical,
	"bridged_traffic_billed":    critical,
	"capture_file_failed":       warning,
	"clsact_collision":          critical,
	"config_rollback_failed":    critical,
	"config_rolled_back":        warning,
	"conntrack_max_flows":       warning,
	"conntrack_no_counters":     critical,
	"conntrack_not_tracking":    critical,
	"conntrack_notrack":         warning,
	"crane_no_server":           warning,
	"datapath_left":             warning,
	"descriptors_low":           warning,
	"diameter_no_path":          critical,
	"diameter_peer_down":        warning,
	"disk_full":                 critical,
	"double_counting":           critical,
	"drops_billed":              warning,
	"firewall_table_lost":       warning,
	"flow_swap_failed":          critical,
	"flowtable_bypass":          critical,
	"forecast_command_failed":   warning,
	"forecast_limit_failed":     warning,
	"forecast_overload":         warning,
	"foreign_program":           critical,
	"forwarded_port":            warning,
	"frames_for_other_hosts":    warning,
	"interface_absent":          warning,
	"ipfix_collector_down":      warning,
	"ipsec_tunnel":              critical,
	"lease_file_unreadable":     warning,
	"link_counters_differ":      warning,
	"pcn_marks_lost":            warning,
	"pcn_replay_failed":         warning,
	"pcn_reports_failing":       warning,
	"pcn_unexpected_marks":      warning,
	"pins_lost":                 warning,
	"radius_server_down":        warning,
	"reload_failed":             warning,
	"report_expired":            critical,
	"spool_full":                critical,
	"spool_write_failed":        critical,
	"stacked_link_bypass":       critical,
	"state_restored":            warning,
	"subscriber_change_refused": warning,
	"subscriber_not_enforced":   critical,
	"xdp_program":               warning,
}

// alarms leaves out the subjects, of which there may be one for each interface.
func (s scrape) alarms(raised []alarm.Alarm) {
	subjects := make(map[alarm.Name]int, len(severities))
	for name := range severities {
		subjects[name] = 0
	}
	for _, a := range raised {
		subjects[a.Name]++
	}
	for name, count := range subjects {
		s.with("alarm", string(name)).with("severity", cmp.Or(severities[name], warning)).
			gauge("alarms", "Subjects for which the alarm is raised; 0 if it is clear.", float64(count))
	}
}
