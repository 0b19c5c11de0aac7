// From a buffer to a struct packet.
#pragma once

#include "fragments.h"
#include "interfaces.h"
#include "ip.h"
#include "link.h"
#include "offload.h"

static __always_inline enum parsed find_ip(struct __sk_buff *skb, enum framing framing, struct packet *packet)
{
	packet->ether_type = skb->protocol;
	if (framing == FRAMING_NONE) {
		// What an xfrm interface receives still has the link header of the packet that it was wrapped in.
		if (packet->key.direction == INGRESS)
			skip_other_header(skb, packet);
		return PARSED_IP;
	}
	if (framing == FRAMING_OTHER)
		return skip_other_header(skb, packet);
	if (skb->vlan_present)
		packet->key.vlan = skb->vlan_tci & VLAN_ID_MASK;
	return skip_ethernet(skb, packet, skb->vlan_present);
}

// Fills in a packet whose time, interface and direction are set. It returns an enum parsed.
__noinline int parse(struct __sk_buff *skb, __u32 framing, struct packet *packet)
{
	if (!packet)
		return PARSED_MALFORMED;
	enum parsed parsed = find_ip(skb, framing, packet);
	if (parsed == PARSED_IP)
		parsed = parse_ip(skb, packet);
	if (parsed != PARSED_IP)
		return parsed;

	parse_transport(skb, packet);
	packet->datagram_class = packet->traffic_class;
	if (packet->fragment != WHOLE)
		join_fragment(packet);

	// Padding is not billed, and nor are octets that the header claims and the frame lacks.
	__u32 present = skb->len - packet->l3_offset, stated = packet->stated_length;
	packet->octets = stated && stated < present ? stated : present;
	packet->segments = 1;
	if (skb->gso_size)
		measure_segments(skb, packet);
	return PARSED_IP;
}
