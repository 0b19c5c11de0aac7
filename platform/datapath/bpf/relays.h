// Uplink packets that have an address of the gateway as their destination, and are not for the gateway.
#pragma once

#include <stddef.h>

#include <linux/tcp.h>

#include "stamp.h"
#include "subscribers.h"

#define DESTINATION_LIFETIME_NS (5 * 1000000000ULL) // a shaper may hold a packet between port and bridge
#define FORWARD_LIFETIME_NS (300 * 1000000000ULL)
#define FEW_PACKETS 8 // such as a client's first queries

// Under br_netfilter, NAT comes between a bridge's port and the bridge. So the ports note where each
// sender's latest packet was going, and the bridge can tell one that was redirected to a proxy.

struct sender {
	struct address address;
	__u64 service; // from the top: version, protocol and port, 16 bits each
};

struct destination {
	struct address address;
	__u64 port, time;
};

struct {
	__uint(type, BPF_MAP_TYPE_LRU_HASH);
	__uint(max_entries, 8192);
	__type(key, struct sender);
	__type(value, struct destination);
} credit_destinations SEC(".maps");

static __always_inline __u64 service_of(const struct packet *packet, __u64 port)
{
	return (__u64)packet->key.version << 32 | (__u64)packet->key.protocol << 16 | port;
}

__noinline int note_destination(const struct packet *packet)
{
	if (!packet)
		return 0;
	struct sender sender = {packet->key.source, service_of(packet, packet->key.source_port)};
	struct destination now = {packet->key.destination, packet->key.destination_port, packet->time};
	struct destination *last = bpf_map_lookup_elem(&credit_destinations, &sender);
	if (last)
		*last = now;
	else
		bpf_map_update_elem(&credit_destinations, &sender, &now, BPF_ANY);
	return 0;
}

static __always_inline bool same_address(const struct address *a, const struct address *b)
{
	const __u64 *x = (const __u64 *)a, *y = (const __u64 *)b;
	return x[0] == y[0] && x[1] == y[1];
}

// Puts the destination from before NAT in the packet's key. It returns whether that is another one.
__noinline int restore_destination(struct packet *packet)
{
	if (!packet)
		return false;
	struct sender sender = {packet->key.source, service_of(packet, packet->key.source_port)};
	const struct destination *sent = bpf_map_lookup_elem(&credit_destinations, &sender);
	if (!sent || packet->time > sent->time + DESTINATION_LIFETIME_NS || same_address(&sent->address, &packet->key.destination))
		return false;
	packet->key.destination = sent->address;
	packet->key.destination_port = sent->port;
	packet->translated = true;
	return true;
}

// Writes the restored destination of a TCP packet back into the buffer. It returns whether it could.
__noinline int undo_translation(struct __sk_buff *skb, const struct packet *packet)
{
	if (!packet)
		return false;
	struct address now = {}, before = packet->key.destination;
	__u64 port_now = 0, port_before = bpf_htons(packet->key.destination_port);
	__u32 port_at = packet->l4_offset + offsetof(struct tcphdr, dest), sum_at = packet->l4_offset + offsetof(struct tcphdr, check);
	__s64 change;
	if (packet->key.version == 4) {
		__u32 at = packet->l3_offset + offsetof(struct iphdr, daddr);
		if (!load(skb, at, &now.words[0]))
			return false;
		change = bpf_csum_diff(now.words, sizeof(now), before.words, sizeof(before), 0);
		// The two changes cancel out in the buffer's own checksum.
		if (bpf_l3_csum_replace(skb, packet->l3_offset + offsetof(struct iphdr, check), 0, change, 0) ||
		    bpf_skb_store_bytes(skb, at, &before, sizeof(before.words[0]), 0))
			return false;
	} else {
		__u32 at = packet->l3_offset + offsetof(struct ipv6hdr, daddr);
		if (!load(skb, at, &now))
			return false;
		change = bpf_csum_diff(now.words, sizeof(now), before.words, sizeof(before), 0);
		if (bpf_skb_store_bytes(skb, at, &before, sizeof(before), BPF_F_RECOMPUTE_CSUM))
			return false;
	}
	return !bpf_l4_csum_replace(skb, sum_at, 0, change, BPF_F_PSEUDO_HDR) &&
	       !bpf_skb_load_bytes(skb, port_at, &port_now, sizeof(__be16)) &&
	       !bpf_l4_csum_replace(skb, sum_at, port_now, port_before, sizeof(__be16)) &&
	       !bpf_skb_store_bytes(skb, port_at, &port_before, sizeof(__be16), 0);
}

// Without br_netfilter, NAT comes after the programs, and only the answers show that the gateway forwards
// a port from its own address: they have that address as their source, and were not made here.

struct forward {
	struct address client, gateway;
	__u64 service; // as a sender's, with the gateway's port
};

struct forward_state {
	__u64 known;      // when the port was last known to be forwarded, or 0
	__u64 unanswered; // packets that have passed free since the last answer
};

// The agent adds those that get no answer.
struct {
	__uint(type, BPF_MAP_TYPE_LRU_HASH);
	__uint(max_entries, 16384);
	__type(key, struct forward);
	__type(value, struct forward_state);
} credit_forwards SEC(".maps");

struct late_answer {
	struct forward forward;
	__u64 time;
};

// The last forwarded port that was answered only after more than a few packets, for the agent's alarm.
struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(max_entries, 1);
	__type(key, __u32);
	__type(value, struct late_answer);
} credit_late_answer SEC(".maps");

__noinline int is_forwarded_port(const struct packet *packet)
{
	if (!packet)
		return false;
	struct forward forward = {packet->key.source, packet->key.destination, service_of(packet, packet->key.destination_port)};
	struct forward_state *state = bpf_map_lookup_elem(&credit_forwards, &forward);
	// TCP carries nothing before its first answer.
	__u64 unanswered = packet->key.protocol == IPPROTO_TCP || !packet->key.source_port ? 0 : packet->segments;
	if (!state) {
		struct forward_state first = {.unanswered = unanswered};
		if (unanswered && !stays_on_link(packet))
			bpf_map_update_elem(&credit_forwards, &forward, &first, BPF_NOEXIST);
		return false;
	}
	if (state->known && packet->time < state->known + FORWARD_LIFETIME_NS)
		return true;
	state->unanswered += unanswered;
	return false;
}

static __always_inline void note_late_answer(const struct forward *forward, __u64 now)
{
	__u64 only = 0;
	struct late_answer *late = bpf_map_lookup_elem(&credit_late_answer, &only);
	if (late)
		*late = (struct late_answer){*forward, now};
}

// Learns from a downlink packet whether its source is a port that the gateway forwards, or one that it serves.
__noinline int note_answer(struct __sk_buff *skb, const struct packet *packet, __u64 is_the_gateways)
{
	if (!packet || !packet->key.source_port)
		return 0;
	// A tunnel of the gateway's may keep the link of arrival of what it wraps.
	if (!is_the_gateways && (!has_own_address(packet) || skb->sk || is_ipsec(packet)))
		return 0;
	struct forward forward = {packet->key.destination, packet->key.source, service_of(packet, packet->key.source_port)};
	struct forward_state now = {.known = is_the_gateways ? 0 : packet->time};
	struct forward_state *state = bpf_map_lookup_elem(&credit_forwards, &forward);
	if (!state) {
		if (!is_the_gateways)
			bpf_map_update_elem(&credit_forwards, &forward, &now, BPF_ANY);
		return 0;
	}
	if (!is_the_gateways && state->unanswered > FEW_PACKETS)
		note_late_answer(&forward, packet->time);
	*state = now;
	return 0;
}

// Tells what is to or from the gateway itself, and is not relayed by it.
static __always_inline bool ends_at_gateway(struct __sk_buff *skb, struct packet *packet)
{
	__u64 seems_so = is_gateways(skb, packet) != 0;
	if (!is_uplink(packet)) {
		note_answer(skb, packet, seems_so);
		return seems_so;
	}
	if (!seems_so)
		return false;
	return restore_destination(packet) ? is_gateways(skb, packet) : !is_forwarded_port(packet);
}
