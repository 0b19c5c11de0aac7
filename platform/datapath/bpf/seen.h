// What the programs were shown on each interface, for the audit to compare with the link's own counters.
#pragma once

#include "packet.h"

// Drivers differ in whether they count an offloaded buffer once, or once for each segment.
struct seen {
	__u64 buffers, segments;
};

struct seen_link {
	struct seen ingress, egress;
	__u64 ignored; // of the buffers of ingress: those for other hosts, which were not metered
};

// By interface index. The agent makes and removes the entries.
struct {
	__uint(type, BPF_MAP_TYPE_PERCPU_HASH);
	__uint(map_flags, BPF_F_NO_PREALLOC);
	__uint(max_entries, 65536);
	__type(key, __u32);
	__type(value, struct seen_link);
} seen SEC(".maps");

static __always_inline void count_seen(const struct __sk_buff *skb, enum direction direction)
{
	__u64 ifindex = skb->ifindex;
	struct seen_link *link = bpf_map_lookup_elem(&seen, &ifindex);
	if (!link)
		return;
	struct seen *total = direction == INGRESS ? &link->ingress : &link->egress;
	total->buffers++;
	// A buffer from a virtual machine or a tun device has a segment size but no count yet.
	__u32 size = skb->gso_size;
	total->segments += size ? skb->gso_segs ?: (skb->len + size - 1) / size : 1;
}

static __always_inline void count_ignored(const struct __sk_buff *skb)
{
	__u64 ifindex = skb->ifindex;
	struct seen_link *link = bpf_map_lookup_elem(&seen, &ifindex);
	if (link)
		link->ignored++;
}
