// Keeping uncharged packets from being routed, whatever has become of the nftables table.
#pragma once

#include <stddef.h>

#include "counters.h"
#include "interfaces.h"
#include "ip.h"
#include "relays.h"

#define LAST_HOP 1

static __always_inline __u32 hops_offset(const struct packet *packet)
{
	return packet->l3_offset + (packet->key.version == 4 ? offsetof(struct iphdr, ttl) : offsetof(struct ipv6hdr, hop_limit));
}

static __always_inline bool set_last_hop(struct __sk_buff *skb, const struct packet *packet, __u8 hops)
{
	__u64 last = LAST_HOP; // its first octet is stored
	if (packet->key.version == 6)
		return bpf_skb_store_bytes(skb, hops_offset(packet), &last, 1, BPF_F_RECOMPUTE_CSUM) == 0;
	// The two changes cancel out in the buffer's own checksum.
	return bpf_l3_csum_replace(skb, packet->l3_offset + offsetof(struct iphdr, check), bpf_htons(hops << 8),
				   bpf_htons(LAST_HOP << 8), sizeof(__be16)) == 0 &&
	       bpf_skb_store_bytes(skb, hops_offset(packet), &last, 1, 0) == 0;
}

// Leaves a packet no hop, so that it can be received and cannot be routed. It returns whether it could.
__noinline int keep_from_routing(struct __sk_buff *skb, const struct packet *packet)
{
	__u64 hops = 0;
	if (!packet || bpf_skb_load_bytes(skb, hops_offset(packet), &hops, 1))
		return false;
	return hops <= LAST_HOP || set_last_hop(skb, packet, hops);
}

// Leaves a marked packet no hop, so that it can reach the responder and cannot be forwarded. It returns a tc verdict.
__noinline int confine(struct __sk_buff *skb, const struct packet *packet, __u32 framing)
{
	__u64 hops = 0;
	if (!packet || bpf_skb_load_bytes(skb, hops_offset(packet), &hops, 1))
		return TC_ACT_SHOT;
	if (hops <= LAST_HOP && !packet->translated) // as on its second arrival, below
		return TC_ACT_UNSPEC;
	count(COUNTER_REDIRECTED, 1);
	if (!set_last_hop(skb, packet, hops) || (packet->translated && !undo_translation(skb, packet)))
		return TC_ACT_SHOT;
	// Under br_netfilter, NAT has had its turn before the mark was set. A packet that arrives anew gets another.
	return framing == FRAMING_BRIDGE || packet->translated ? bpf_redirect(skb->ifindex, BPF_F_INGRESS) : TC_ACT_UNSPEC;
}
