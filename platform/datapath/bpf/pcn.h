// The PCN roles, in their order for a packet with a PCN DSCP. No other packet comes here.
#pragma once

#include "pcn_egress.h"
#include "pcn_ingress.h"
#include "pcn_interior.h"

// What goes from an interior link to another link of the domain neither leaves the domain nor enters it.
// For such a packet this is an interior node, which may only make a mark more severe (RFC 6660 section 5.2).
static __always_inline bool came_from_interior(const struct __sk_buff *skb)
{
	__u64 ifindex = skb->ingress_ifindex;
	const struct interface *in = bpf_map_lookup_elem(&interfaces, &ifindex);
	return in && in->roles & ROLE_PCN_INTERIOR;
}

static __always_inline bool stays_in_domain(struct __sk_buff *skb, const struct packet *packet, __u64 roles)
{
	return roles & ROLE_PCN_INTERIOR && roles_ahead(skb, packet) & (ROLE_PCN_INTERIOR | ROLE_PCN_INGRESS);
}

// Comes before charging and billing, and returns whether to drop the packet.
static __always_inline bool pcn_drops(struct __sk_buff *skb, struct packet *packet, __u64 roles, enum direction direction)
{
	if (direction == EGRESS)
		return roles & ROLE_PCN_INGRESS && !came_from_interior(skb) && police(skb, packet, true);
	if (roles & ROLE_PCN_EGRESS && !stays_in_domain(skb, packet, roles))
		leave_domain(skb, packet);
	if (roles & ROLE_PCN_INTERIOR)
		return false;
	// A packet that is billed as it arrives must be refused here, and not only where it would leave.
	return roles & (ROLE_FLOWS | ROLE_CREDIT) && is_bound_for_domain(skb, packet) && police(skb, packet, false);
}

// Comes when it is certain that the packet is sent.
static __always_inline void pcn_send(struct __sk_buff *skb, struct packet *packet, const struct interface *interface)
{
	if (mark_of(packet) == NOT_PCN || !has_pcn_dscp(packet))
		return;
	if (interface->roles & ROLE_PCN_INGRESS && !came_from_interior(skb))
		count_sent(packet);
	if (interface->roles & ROLE_PCN_INTERIOR)
		meter_link(skb, packet, interface);
}
