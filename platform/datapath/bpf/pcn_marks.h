// What all the PCN roles share: the encoding of RFC 6660, aggregates, and their counts.
#pragma once

#include "counters.h"
#include "interfaces.h"
#include "subscribers.h"

#define MAX_AGGREGATES (1 << 15)
#define PCN_BANKS 8
#define ECN_MASK 3

// The ECN field of a packet with a PCN DSCP.
enum mark { NOT_PCN = 0, THRESHOLD_MARKED = 1, UNMARKED = 2, EXCESS_MARKED = 3 };

enum pcn_option {
	PCN_LIST_FLOWS = 1 << 0,
	PCN_HAS_INGRESS = 1 << 1,
	PCN_EXPLICIT_ADMISSION = 1 << 2,
	PCN_DROP_LOOKALIKES = 1 << 3,
	PCN_DROP_REFUSED = 1 << 4,
};

struct pcn_settings {
	__u64 dscps; // a bit for each
	__u64 options;
	// In nanoseconds. boot_time is the Unix time at which the programs' clock was 0.
	__u64 period, boot_time, flow_timeout;
};

struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(max_entries, 1);
	__type(key, __u32);
	__type(value, struct pcn_settings);
} pcn_settings SEC(".maps");

struct aggregate {
	__u64 name;   // a hash, which outlasts a change of the configuration
	__u64 number; // the place in the configuration
};

// Counts only grow, and the agent reads them in place. Each aggregate has a bank for each of the
// last few periods, so that a period is exact however late it is read. A bank has a count for
// each mark received, and in place of NOT_PCN the octets sent.
struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(map_flags, BPF_F_MMAPABLE);
	__uint(max_entries, MAX_AGGREGATES * PCN_BANKS * 4);
	__type(key, __u32);
	__type(value, __u64);
} pcn_octets SEC(".maps");

#define SENT NOT_PCN

struct pcn_flow {
	struct address source, destination;
	__u64 service; // from the top: version, protocol, source port and destination port, 16 bits each
};

static __always_inline const struct pcn_settings *pcn(void)
{
	__u64 only = 0;
	return bpf_map_lookup_elem(&pcn_settings, &only);
}

static __always_inline bool has_pcn_dscp(const struct packet *packet)
{
	const struct pcn_settings *set = pcn();
	return set && set->dscps >> (packet->traffic_class >> 2) & 1;
}

static __always_inline enum mark mark_of(const struct packet *packet)
{
	return packet->traffic_class & ECN_MASK;
}

static __always_inline __u64 period_of(const struct pcn_settings *set, const struct packet *packet)
{
	return (set->boot_time + packet->time) / set->period;
}

static __always_inline struct pcn_flow flow_of(const struct packet *packet)
{
	const struct flow_key *key = &packet->key;
	__u64 port = key->protocol == IPPROTO_ICMP || key->protocol == IPPROTO_ICMPV6 ? 0 : key->destination_port;
	__u64 service = (__u64)key->version << 48 | (__u64)key->protocol << 32 | (__u64)key->source_port << 16 | port;
	return (struct pcn_flow){key->source, key->destination, service};
}

static __always_inline void count_octets(const struct aggregate *aggregate, __u64 period, __u64 kind, __u64 octets)
{
	// The key is the low half of index.
	__u64 index = (aggregate->number * PCN_BANKS + period % PCN_BANKS) * 4 + kind;
	__u64 *total = bpf_map_lookup_elem(&pcn_octets, &index);
	if (total)
		__sync_fetch_and_add(total, octets);
}

// Rewrites the DSCP and ECN. One store changes them together with the IPv4 checksum (RFC 1624),
// and mends the sum of the whole packet that a card may have handed over.
__noinline int set_traffic_class(struct __sk_buff *skb, struct packet *packet, __u32 class)
{
	struct {
		__be16 first, others[4], ipv4_checksum;
	} header = {};
	if (!packet || packet->traffic_class == class || !load(skb, packet->l3_offset, &header))
		return 0;
	__u32 before = bpf_ntohs(header.first), after = (before & 0xf00f) | class << 4;
	if (packet->key.version == 4) {
		after = (before & 0xff00) | class;
		__u32 sum = (bpf_ntohs(header.ipv4_checksum) ^ 0xffff) + (before ^ 0xffff) + after;
		sum = (sum & 0xffff) + (sum >> 16);
		header.ipv4_checksum = bpf_htons(~(sum + (sum >> 16)));
	}
	header.first = bpf_htons(after);
	if (bpf_skb_store_bytes(skb, packet->l3_offset, &header, sizeof(header), BPF_F_RECOMPUTE_CSUM) == 0)
		packet->traffic_class = class;
	return 0;
}

static __always_inline void set_mark(struct __sk_buff *skb, struct packet *packet, enum mark mark)
{
	set_traffic_class(skb, packet, (packet->traffic_class & ~ECN_MASK) | mark);
}
