// Whether the gateway takes in a frame that is not for the link's own MAC address.
#pragma once

#include <linux/if_ether.h>
#include <linux/if_packet.h>

#include "facts.h"
#include "interfaces.h"

#define SENDER_LIFETIME_NS (300 * 1000000000ULL) // as a bridge's entries have
#define SENDER_REFRESH_NS 1000000000

struct station {
	__u64 ifindex, mac;
};

// The addresses of the VLANs, macvlans and the like above each link. The agent writes this.
struct {
	__uint(type, BPF_MAP_TYPE_HASH);
	__uint(map_flags, BPF_F_NO_PREALLOC);
	__uint(max_entries, 65536);
	__type(key, struct station);
	__type(value, __u32);
} link_stations SEC(".maps");

// When each link last sent from another address than its own. That finds the stations that the agent
// cannot list: one in a container, and one that was made while no agent ran.
struct {
	__uint(type, BPF_MAP_TYPE_LRU_HASH);
	__uint(max_entries, 4096);
	__type(key, struct station);
	__type(value, __u64);
} link_senders SEC(".maps");

static __always_inline void note_sender(struct __sk_buff *skb, __u64 ifindex, const struct link_facts *facts, __u64 now)
{
	struct station sender = {.ifindex = ifindex};
	if (bpf_skb_load_bytes(skb, ETH_ALEN, &sender.mac, ETH_ALEN) || sender.mac == facts->mac)
		return;
	__u64 *last = bpf_map_lookup_elem(&link_senders, &sender);
	if (!last)
		bpf_map_update_elem(&link_senders, &sender, &now, BPF_ANY);
	else if (now > *last + SENDER_REFRESH_NS)
		*last = now;
}

enum intake {
	INTAKE_TAKEN,
	INTAKE_MIRRORED, // not taken in, and the link is there to watch such frames
	INTAKE_IGNORED,
};

// Returns the enum intake of a frame of the type PACKET_OTHERHOST. The kernel gives it that type by the
// link's own address alone, before a bridge or a macvlan has had its turn. ifindex is that link, or its bridge.
__noinline int judge_intake(struct __sk_buff *skb, __u64 ifindex, __u64 roles, __u64 now)
{
	const struct link_facts *facts = facts_of(ifindex);
	if (!facts || facts->traits & TRAIT_TAKES_ALL)
		return INTAKE_TAKEN;
	struct station receiver = {.ifindex = ifindex};
	if (bpf_skb_load_bytes(skb, 0, &receiver.mac, ETH_ALEN) || receiver.mac == facts->mac)
		return INTAKE_TAKEN;
	if (bpf_map_lookup_elem(&link_stations, &receiver))
		return INTAKE_TAKEN;
	const __u64 *sent = bpf_map_lookup_elem(&link_senders, &receiver);
	if (sent && now < *sent + SENDER_LIFETIME_NS)
		return INTAKE_TAKEN;
	if (facts->traits & TRAIT_UNROUTED)
		return INTAKE_MIRRORED;
	return facts->traits & TRAIT_MAY_MIRROR && !(roles & ROLE_CREDIT) ? INTAKE_MIRRORED : INTAKE_IGNORED;
}
