// What the datapath dropped, for the sources that count a packet before the datapath decides about it.
#pragma once

#include "packet.h"

#define NOTING_BUFFERS (1 << 2) // the downlink is noted in buffers, as conntrack counts it, and not in wire packets

// A bit for each direction in which drops are noted, and NOTING_BUFFERS.
struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(max_entries, 1);
	__type(key, __u32);
	__type(value, __u32);
} credit_noting SEC(".maps");

struct refusal {
	__u64 octets, packets;
	__u64 first, last; // CLOCK_BOOTTIME, in nanoseconds
};

// The key has no interface, VLAN or subscriber.
struct {
	__uint(type, BPF_MAP_TYPE_HASH);
	__uint(map_flags, BPF_F_NO_PREALLOC);
	__uint(max_entries, 1 << 18);
	__type(key, struct flow_key);
	__type(value, struct refusal);
} credit_refusals SEC(".maps");

__noinline int note_refusal(struct __sk_buff *skb, const struct packet *packet)
{
	__u32 only = 0;
	const __u32 *noting = bpf_map_lookup_elem(&credit_noting, &only);
	if (!packet || !noting || !(*noting >> packet->key.direction & 1))
		return 0;
	struct flow_key key = packet->key;
	key.ifindex = key.vlan = key.inner_vlan = key.subscriber = 0;
	struct refusal *refusal = bpf_map_lookup_elem(&credit_refusals, &key);
	if (!refusal) {
		struct refusal empty = {.first = packet->time};
		bpf_map_update_elem(&credit_refusals, &key, &empty, BPF_NOEXIST);
		refusal = bpf_map_lookup_elem(&credit_refusals, &key);
	}
	if (!refusal)
		return 0;
	__u64 octets = packet->octets, packets = packet->segments;
	if (packet->key.direction == EGRESS && *noting & NOTING_BUFFERS) {
		octets = skb->len - packet->l3_offset;
		packets = 1;
	}
	__sync_fetch_and_add(&refusal->octets, octets);
	__sync_fetch_and_add(&refusal->packets, packets);
	refusal->last = packet->time;
	return 0;
}
