// A bridge floods a frame by sending a copy on each port, one after another on one processor. It is
// counted and charged on the first port that has the role. The same frame on a port that has already had
// it is a new packet.
#pragma once

#include <linux/if_ether.h>

#include "facts.h"
#include "interfaces.h"
#include "packet.h"

#define MAX_BRIDGE_PORTS 1024
#define FLOOD_LIFETIME_NS 1000000000
#define FLOOD_SLOTS 64
#define FINGERPRINT_WORDS 12
#define FINGERPRINT_MULTIPLIER 0x9e3779b97f4a7c15ULL
#define BILLING_ROLES (ROLE_FLOWS | ROLE_CREDIT)
// In a set of roles, this says that credit has refused the first copy.
#define FLOOD_REFUSED (1 << 30)

struct flood {
	__u64 fingerprint, time;
	__u64 done; // roles
	__u64 ports[MAX_BRIDGE_PORTS / 64];
};

// The last frame that a port sent. br_netfilter cuts a datagram up again for each port in turn, so
// each KiB of fragment offset has a slot of its own.
struct {
	__uint(type, BPF_MAP_TYPE_PERCPU_ARRAY);
	__uint(max_entries, FLOOD_SLOTS);
	__type(key, __u32);
	__type(value, struct flood);
} floods SEC(".maps");

static __always_inline struct flood *flood_of(const struct packet *packet)
{
	__u64 slot = packet->fragment_offset / 1024;
	return bpf_map_lookup_elem(&floods, &slot);
}

static __always_inline __u64 fingerprint(struct __sk_buff *skb, __u64 bridge)
{
	__u64 words[FINGERPRINT_WORDS] = {};
	__u64 length = skb->len, hash = bridge << 32 | length;
	if (length > sizeof(words))
		length = sizeof(words);
	barrier_var(length); // so that the value that is tested is the one that is used
	if (length > sizeof(words)) // the verifier may have lost the bound
		return hash;
	barrier_var(length);
	if (length >= ETH_HLEN)
		bpf_skb_load_bytes(skb, 0, words, length);
#pragma unroll
	for (int i = 0; i < FINGERPRINT_WORDS; i++) {
		hash = (hash ^ words[i]) * FINGERPRINT_MULTIPLIER;
		hash ^= hash >> 32;
	}
	return hash;
}

// Returns those of the port's roles that no earlier copy of the frame has had, and perhaps FLOOD_REFUSED.
__noinline int join_flood(struct __sk_buff *skb, const struct packet *packet, const struct link_facts *port, __u64 roles)
{
	if (!packet || !port)
		return roles;
	__u64 frame = fingerprint(skb, port->bridge);
	struct flood *flood = flood_of(packet);
	if (!flood)
		return roles;
	__u64 *word = &flood->ports[port->port % MAX_BRIDGE_PORTS / 64], bit = 1ULL << port->port % 64;
	if (flood->fingerprint != frame || *word & bit || packet->time > flood->time + FLOOD_LIFETIME_NS)
		*flood = (struct flood){.fingerprint = frame, .time = packet->time};
	*word |= bit;
	__u64 done = flood->done;
	flood->done |= roles & BILLING_ROLES;
	return (roles & ~done) | (roles & ROLE_CREDIT ? done & FLOOD_REFUSED : 0);
}

static __always_inline void refuse_flood(const struct packet *packet)
{
	struct flood *flood = flood_of(packet);
	if (flood)
		flood->done |= FLOOD_REFUSED;
}
