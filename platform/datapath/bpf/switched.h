// What a routed bridge only switches between its ports. Where all of them have a role, that is the
// LAN's own traffic, or a flooded frame for another gateway, and the role leaves it out.
#pragma once

#include "intake.h"
#include "subscribers.h"

#define LAN_ROLES (ROLE_LAN_FLOWS | ROLE_LAN_CREDIT)

// This is for a frame of the type PACKET_OTHERHOST.
static __always_inline bool arrives_to_be_switched(struct __sk_buff *skb, __u64 roles, __u64 now)
{
	const struct link_facts *port = facts_of(skb->ifindex);
	return port && port->bridge && judge_intake(skb, port->bridge, roles, now) != INTAKE_TAKEN;
}

// What the gateway routes back to the LAN has the bridge as its link of arrival, and not a port.
// Any frame that was not switched is from a station of the bridge.
__noinline int leaves_switched(struct __sk_buff *skb, __u64 bridge, __u64 now)
{
	const struct link_facts *from = facts_of(skb->ingress_ifindex);
	if (from && from->bridge == bridge)
		return true;
	const struct link_facts *facts = facts_of(bridge);
	if (facts)
		note_sender(skb, bridge, facts, now);
	return false;
}

// Returns the roles that still apply to a switched frame. A stranger's stays under subscribers.unknown.
static __always_inline __u64 roles_if_switched(const struct packet *packet, __u64 roles, bool with_credit)
{
	if (roles & ROLE_LAN_FLOWS)
		roles &= ~ROLE_FLOWS;
	if (with_credit && roles & ROLE_LAN_CREDIT && find_subscriber(packet, is_uplink(packet)))
		roles &= ~ROLE_CREDIT;
	return roles;
}
