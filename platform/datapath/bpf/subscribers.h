// Whose a packet is: a subscriber's, the gateway's own, or nobody's.
#pragma once

#include "facts.h"
#include "options.h"
#include "packet.h"

#define MAX_SUBSCRIBERS (1 << 18)
#define MAX_ADDRESSES (1 << 19)

// The key of every table of addresses. Its kind is the IP version, unless the table says otherwise.
struct prefix {
	__u64 length_and_kind;
	struct address address;
};

static __always_inline struct prefix whole_prefix(__u64 kind, const struct address *address)
{
	const __u64 length = 32 + 128; // the kind counts too
	return (struct prefix){kind << 32 | length, *address};
}

#define prefix_table(name, map_type, size, value_type) \
	struct {                                      \
		__uint(type, map_type);               \
		__uint(map_flags, BPF_F_NO_PREALLOC); \
		__uint(max_entries, size);            \
		__type(key, struct prefix);           \
		__type(value, value_type);            \
	} name SEC(".maps")

struct binding {
	__u32 handle;
	__u32 length; // tells the agent an exact match from a shorter one
};

// Single addresses are kept apart, since a large trie is slow.
prefix_table(credit_hosts, BPF_MAP_TYPE_HASH, MAX_ADDRESSES, struct binding);
prefix_table(credit_prefixes, BPF_MAP_TYPE_LPM_TRIE, MAX_ADDRESSES, struct binding);
// The gateway's addresses, and the broadcast addresses of its subnets.
prefix_table(credit_own, BPF_MAP_TYPE_HASH, 1 << 17, __u32);

static __always_inline bool is_uplink(const struct packet *packet)
{
	return packet->key.direction == INGRESS;
}

static __always_inline __u16 remote_port(const struct packet *packet)
{
	__u64 source = packet->key.source_port, destination = packet->key.destination_port;
	barrier_var(source); // the strict verifier takes a choice of values, and none of pointers
	return is_uplink(packet) ? destination : source;
}

// Returns the source or the destination.
static __always_inline struct prefix end_prefix(__u64 kind, const struct packet *packet, bool source)
{
	const struct address *address = &packet->key.destination;
	if (source) {
		address = &packet->key.source;
		barrier_var(address); // the strict verifier wants each pointer worked out on its own
	}
	return whole_prefix(kind, address);
}

static __always_inline struct prefix remote_prefix(__u64 kind, const struct packet *packet)
{
	return end_prefix(kind, packet, !is_uplink(packet));
}

// Returns the handle that has the source or the destination, or 0.
__noinline int find_subscriber(const struct packet *packet, __u32 by_source)
{
	if (!packet)
		return 0;
	struct prefix key = end_prefix(packet->key.version, packet, by_source);
	struct binding *found = bpf_map_lookup_elem(&credit_hosts, &key) ?: bpf_map_lookup_elem(&credit_prefixes, &key);
	return found ? found->handle : 0;
}

// IPv4's link-local addresses do not count, because Linux routes them like any other.
static __always_inline bool is_link_local(const struct packet *packet, const struct address *address)
{
	return packet->key.version == 6 && bpf_ntohl(address->words[0]) >> 22 == 0xfe80 >> 6;
}

static __always_inline bool stays_on_link(const struct packet *packet)
{
	__u32 first = bpf_ntohl(packet->key.destination.words[0]);
	if (packet->key.version == 4)
		return first >> 28 == 0xe || first == 0xffffffff;
	return first >> 24 == 0xff || is_link_local(packet, &packet->key.destination);
}

static __always_inline bool made_here(const struct __sk_buff *skb)
{
	if (skb->ingress_ifindex == 0)
		return true;
	// The ifb of a shaper above this link has put itself there, and left nothing to tell by.
	const struct link_facts *from = facts_of(skb->ingress_ifindex);
	return from && from->traits & TRAIT_IFB;
}

// Tells whether the remote end has an address of the gateway.
static __always_inline bool has_own_address(const struct packet *packet)
{
	struct prefix key = remote_prefix(packet->key.version, packet);
	return bpf_map_lookup_elem(&credit_own, &key);
}

// Tells what is to or from the gateway itself. That covers DHCP and neighbour discovery, with no
// look at ports or types, which forwarded traffic could borrow.
__noinline int is_gateways(struct __sk_buff *skb, const struct packet *packet)
{
	if (!packet)
		return false;
	if (stays_on_link(packet))
		return true;
	if (!is_uplink(packet) && is_link_local(packet, &packet->key.source))
		return made_here(skb);
	if (!has_own_address(packet) || (!is_uplink(packet) && !made_here(skb)))
		return false;
	return !(ipv4_options(skb, packet) & SOURCE_ROUTES);
}
