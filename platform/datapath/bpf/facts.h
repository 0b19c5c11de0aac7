// What the agent knows about each link of the namespace, with a role or without.
#pragma once

enum trait {
	TRAIT_IFB = 1 << 0,
	TRAIT_TAKES_ALL = 1 << 1, // frames for any address may go further, as on a bridge's port
	TRAIT_UNROUTED = 1 << 2,
	TRAIT_MAY_MIRROR = 1 << 3, // a mirror port, unless it faces subscribers
	TRAIT_CARRIER = 1 << 4, // another link sends through it
};

struct link_facts {
	__u64 mac;
	__u32 traits;
	__u32 bridge; // its index, on a port
	__u64 port;   // a number that no other port of that bridge has
};

// By interface index. A link that appeared while no agent ran has no entry.
struct {
	__uint(type, BPF_MAP_TYPE_HASH);
	__uint(map_flags, BPF_F_NO_PREALLOC);
	__uint(max_entries, 65536);
	__type(key, __u32);
	__type(value, struct link_facts);
} link_facts SEC(".maps");

static __always_inline const struct link_facts *facts_of(__u64 ifindex)
{
	return bpf_map_lookup_elem(&link_facts, &ifindex);
}
