// The datapath: one program for each direction of an interface.
//
// Each job has a header file and enters through a global function, which the verifier
// checks once and on its own, so that the jobs' costs add up and do not multiply.
// Packets are read with bpf_skb_load_bytes, which reaches beyond the linear part of a buffer.
//
// Without CAP_PERFMON the verifier is stricter. It follows mispredicted branches, on which no
// loop ends, so loops are unrolled. On Linux 6.1 it refuses a narrow store into a stack word
// that starts with a known small number, so some values on the stack are wider than they need be.
// Where that is a key, the map reads its low half.

#include <linux/bpf.h>
#include <linux/pkt_cls.h>
#include <stdbool.h>

#include <bpf/bpf_endian.h>
#include <bpf/bpf_helpers.h>

#include "confine.h"
#include "counters.h"
#include "credit.h"
#include "exchange.h"
#include "floods.h"
#include "flows.h"
#include "intake.h"
#include "interfaces.h"
#include "parse.h"
#include "pcn.h"
#include "refusals.h"
#include "relays.h"
#include "seen.h"
#include "stamp.h"
#include "switched.h"

// Hands the packet to the next tc program. TCX calls the same value TCX_NEXT.
#define NEXT TC_ACT_UNSPEC

static __always_inline int refuse(struct __sk_buff *skb, const struct packet *packet, bool noted)
{
	if (noted)
		note_refusal(skb, packet);
	return TC_ACT_SHOT;
}

// Returns the roles that apply to an IP packet that arrives.
static __always_inline __u64 receive(struct __sk_buff *skb, struct packet *packet, const struct interface *interface,
				     bool with_credit)
{
	__u64 roles = interface->roles;
	if (with_credit && roles & ROLE_BRIDGE_PORT)
		note_destination(packet);
	if (was_unwrapped_here(skb, packet))
		roles &= ~ROLE_FLOWS;
	if (skb->pkt_type != PACKET_OTHERHOST || !has_macs(interface))
		return roles;
	if (roles & LAN_ROLES && arrives_to_be_switched(skb, roles, packet->time)) {
		if (with_credit && roles & ROLE_LAN_CREDIT && is_answered_here(packet))
			return roles;
		count_ignored(skb);
		return roles_if_switched(packet, roles, with_credit);
	}

	enum intake intake = judge_intake(skb, skb->ifindex, roles, packet->time);
	if (intake == INTAKE_TAKEN)
		return roles;
	// A flowtable forwards a frame whatever its address, and so may a station that is not known yet.
	if (with_credit && roles & ROLE_CREDIT && !keep_from_routing(skb, packet))
		return roles;
	count_ignored(skb);
	return intake == INTAKE_MIRRORED ? roles & ~ROLE_CREDIT : 0;
}

// Returns the roles that apply to a frame that leaves, and perhaps FLOOD_REFUSED.
static __always_inline __u64 send(struct __sk_buff *skb, struct packet *packet, const struct interface *interface,
				  bool with_credit)
{
	stamp(skb, EGRESS);
	const struct link_facts *facts = facts_of(skb->ifindex);
	if (!facts || !has_macs(interface))
		return interface->roles;
	__u64 roles = interface->roles;
	if (facts->bridge && roles & LAN_ROLES && leaves_switched(skb, facts->bridge, packet->time))
		roles = roles_if_switched(packet, roles, with_credit);
	else if (with_credit && roles & ROLE_LAN_CREDIT)
		note_answered_here(packet);
	if (facts->bridge && roles & BILLING_ROLES)
		return join_flood(skb, packet, facts, roles);
	if (!(facts->traits & TRAIT_TAKES_ALL))
		note_sender(skb, skb->ifindex, facts, packet->time);
	return roles;
}

// Returns the tc verdict for a packet that credit does not simply let pass.
static __always_inline int hold_back(struct __sk_buff *skb, struct packet *packet, const struct interface *interface,
				     enum direction direction, enum fate fate, enum parsed parsed)
{
	if (fate == FATE_REDIRECT)
		return direction == INGRESS ? confine(skb, packet, interface->framing) : NEXT;
	if (direction == EGRESS)
		refuse_flood(packet);
	return refuse(skb, packet, parsed == PARSED_IP);
}

static __always_inline int handle(struct __sk_buff *skb, enum direction direction, bool with_credit)
{
	if (direction == EGRESS && is_back_from_shaper(skb))
		return NEXT;
	count_seen(skb, direction);
	__u64 ifindex = skb->ifindex;
	struct interface *interface = bpf_map_lookup_elem(&interfaces, &ifindex);
	if (!interface)
		return NEXT;

	struct packet packet = {
		.key = {.ifindex = ifindex, .direction = direction},
		.time = bpf_ktime_get_boot_ns(),
	};
	enum parsed parsed = parse(skb, interface->framing, &packet);
	__u64 roles = interface->roles;
	if (direction == EGRESS)
		roles = send(skb, &packet, interface, with_credit);
	else if (parsed == PARSED_IP)
		roles = receive(skb, &packet, interface, with_credit);
	barrier_var(roles); // so that it is spilled whole
	if (roles & FLOOD_REFUSED)
		return TC_ACT_SHOT;

	__u64 is_pcn = parsed == PARSED_IP && has_pcn_dscp(&packet);
	barrier_var(is_pcn);
	if (is_pcn && pcn_drops(skb, &packet, roles, direction))
		return refuse(skb, &packet, with_credit);

	if (with_credit && roles & ROLE_CREDIT) {
		enum fate fate = parsed == PARSED_IP ? enforce(skb, &packet, interface) : enforce_other(&packet, parsed);
		if (fate != FATE_PASS)
			return hold_back(skb, &packet, interface, direction, fate, parsed);
	} else if (with_credit && parsed == PARSED_IP && roles & ROLE_FLOWS) {
		// On the far side of the gateway, the subscriber is the other end.
		enum direction uplink = interface->roles & ROLE_CREDIT ? INGRESS : EGRESS;
		packet.key.subscriber = find_subscriber(&packet, direction == uplink);
	}

	if (is_pcn && direction == EGRESS)
		pcn_send(skb, &packet, interface);

	if (roles & ROLE_FLOWS) {
		if (parsed == PARSED_IP)
			count_flow(&packet, interface);
		else
			count(parsed == PARSED_NOT_IP ? COUNTER_NOT_IP : COUNTER_MALFORMED, 1);
	}
	return NEXT;
}

SEC("tc")
int tallygate_in(struct __sk_buff *skb)
{
	return handle(skb, INGRESS, false);
}

SEC("tc")
int tallygate_out(struct __sk_buff *skb)
{
	return handle(skb, EGRESS, false);
}

// An agent with subscribers loads the programs and maps whose names start with credit_, and others do not.

SEC("tc")
int credit_in(struct __sk_buff *skb)
{
	return handle(skb, INGRESS, true);
}

SEC("tc")
int credit_out(struct __sk_buff *skb)
{
	return handle(skb, EGRESS, true);
}

// This is never attached.
SEC("tc")
int credit_terms(struct __sk_buff *skb __attribute__((unused)))
{
	return run_exchange();
}

char LICENSE[] SEC("license") = "Dual MIT/GPL";
