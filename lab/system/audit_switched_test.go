package system_test

import (
	"testing"

	"tallygate/lab/daemon"
	"tallygate/lab/topology"
)

func TestMeteredPortsOfALANLeaveOutWhatIsSwitchedOrSaySo(t *testing.T) {
	t.Parallel()
	b := topology.NewBridged(t, topology.Options{}, 1)
	s := &auditSite{postpaidSite{kernelSite: kernelSite{Site: daemon.NewSite(t, b.Namespace), gateway: b.Gateway, t: t}}}
	s.start("auto", clientOn(`"lan*"`), `collectors: {kernel: {interfaces: ["lan*"]}}`)
	b.Up(topology.IPv4).UDP(3, 972).Reply(2, 972)
	s.expectNoAuditAlarm()

	s.ip("link add other0 master br-lan type veth peer name other1")
	s.awaitFault("bridged_traffic_billed", "name br-lan in subscribers.interfaces")
	s.ip("link del other0")
	s.awaitCalm()
}
