// What a routed bridge only switches between its ports. Where all of them have a role, that is the
// LAN's own traffic, or a flooded frame for another gateway, and the role leaves it out.
#pragma once

#include "intake.h"
#include "relays.h"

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

// NAT under br_netfilter, and a flowtable, take a frame whatever its MAC address. Only the gateway's answer
// shows that. So this has each flow that seems to be switched, and whether the gateway has answered it.
struct conversation {
	struct address host, remote;
	__u64 service; // as a sender's, with the host's port
};

struct {
	__uint(type, BPF_MAP_TYPE_LRU_HASH);
	__uint(max_entries, 4096);
	__type(key, struct conversation);
	__type(value, __u64);
} credit_switched SEC(".maps");

#define ANSWER_LIFETIME_NS (5 * 1000000000ULL) // after a takeover, the flow is another gateway's

__noinline int is_answered_here(const struct packet *packet)
{
	if (!packet)
		return false;
	struct conversation key = {packet->key.source, packet->key.destination, service_of(packet, packet->key.source_port)};
	const __u64 never = 0, *answered = bpf_map_lookup_elem(&credit_switched, &key);
	if (answered)
		return *answered && packet->time < *answered + ANSWER_LIFETIME_NS;
	bpf_map_update_elem(&credit_switched, &key, &never, BPF_NOEXIST);
	return false;
}

__noinline int note_answered_here(const struct packet *packet)
{
	if (!packet)
		return 0;
	struct conversation key = {packet->key.destination, packet->key.source, service_of(packet, packet->key.destination_port)};
	__u64 *answered = bpf_map_lookup_elem(&credit_switched, &key);
	if (answered)
		*answered = packet->time;
	return 0;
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
