// Knowing a buffer that comes to the same program a second time.
//
// The stamp is in tc_index, which stays with a buffer and its segments, and which neither routing nor a
// firewall reads. Its lowest four bits are left alone, since the GRED qdisc chooses a queue by them.
#pragma once

#include <linux/in.h>

#include "facts.h"
#include "link.h"
#include "packet.h"

#define GRED_QUEUE 0x000f
#define STAMP_INGRESS 0x8000
#define STAMP_LINKS 0x7ff
#define NAT_TRAVERSAL_PORT 4500 // RFC 3948

struct identity {
	__u64 layout, epoch;
};

struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(max_entries, 1);
	__uint(key_size, sizeof(__u32));
	__uint(value_size, sizeof(struct identity));
} identity SEC(".maps");

// A stamp crosses a veth. The epoch keeps the links of two agents on one machine apart.
static __always_inline __u32 stamp_of(const struct __sk_buff *skb, enum direction direction)
{
	__u64 only = 0;
	const struct identity *ours = bpf_map_lookup_elem(&identity, &only);
	__u32 link = 1 + ((ours ? ours->epoch : 0) + skb->ifindex) % STAMP_LINKS;
	return link << 4 | (direction == INGRESS ? STAMP_INGRESS : 0);
}

static __always_inline void stamp(struct __sk_buff *skb, enum direction direction)
{
	skb->tc_index = (skb->tc_index & GRED_QUEUE) | stamp_of(skb, direction);
}

static __always_inline bool has_stamp(const struct __sk_buff *skb, enum direction direction)
{
	return skb->tc_index > GRED_QUEUE && (skb->tc_index & ~GRED_QUEUE) == stamp_of(skb, direction);
}

// Tells a packet that no link above this one can have sent: no bridge or VLAN, no tunnel, which has a socket
// or a protocol of its own, and no container's macvlan.
static __always_inline bool was_routed_here(struct __sk_buff *skb)
{
	const struct link_facts *link = facts_of(skb->ifindex);
	if (!link || link->traits & TRAIT_CARRIER || skb->sk || !is_ip(skb->protocol))
		return false;
	__u64 source = 0;
	return !link->mac || (bpf_skb_load_bytes(skb, ETH_ALEN, &source, ETH_ALEN) == 0 && source == link->mac);
}

// An ifb hands a packet back to the start of sending, with itself as the link of arrival. That alone does not
// tell a second pass, since the shaper may be that of a link above this one. Nor does the stamp alone, which
// another program's verdict can erase. What an ifb hands back to receiving, the kernel leads past the programs.
__noinline int is_back_from_shaper(struct __sk_buff *skb)
{
	if (!skb->ingress_ifindex)
		return false;
	const struct link_facts *from = facts_of(skb->ingress_ifindex);
	if (!from)
		return has_stamp(skb, EGRESS);
	return from->traits & TRAIT_IFB && (has_stamp(skb, EGRESS) || was_routed_here(skb));
}

static __always_inline bool is_ipsec(const struct packet *packet)
{
	const struct flow_key *key = &packet->key;
	if (key->protocol == IPPROTO_UDP)
		return key->source_port == NAT_TRAVERSAL_PORT || key->destination_port == NAT_TRAVERSAL_PORT;
	return key->protocol == IPPROTO_ESP || key->protocol == IPPROTO_AH;
}

// Without an interface of its own, the content of an IPsec tunnel arrives anew on the link that carried it.
static __always_inline bool was_unwrapped_here(struct __sk_buff *skb, const struct packet *packet)
{
	if (has_stamp(skb, INGRESS))
		return true;
	if (is_ipsec(packet))
		stamp(skb, INGRESS);
	return false;
}
