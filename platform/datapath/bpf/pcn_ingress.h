// Where traffic enters a PCN domain: admit or refuse it, colour it, and count it (RFC 6660 section 5.1).
#pragma once

#include "pcn_marks.h"

#define FAMILY_IPV4 2
#define FAMILY_IPV6 10
#define RATE_WINDOW_NS 1000000000

prefix_table(pcn_destinations, BPF_MAP_TYPE_LPM_TRIE, 1 << 18, struct aggregate);

// The names of the aggregates that take no new flow.
struct {
	__uint(type, BPF_MAP_TYPE_HASH);
	__uint(map_flags, BPF_F_NO_PREALLOC);
	__uint(max_entries, MAX_AGGREGATES);
	__type(key, __u64);
	__type(value, __u32);
} pcn_blocked SEC(".maps");

// A flow is admitted by its first packet or by the agent. Only the latter outlasts a silence.
enum standing { STANDING_SEEN, STANDING_ADMITTED, STANDING_TERMINATED };

struct progress {
	__u64 time, octets;
};

struct admission {
	__u64 standing;
	struct progress now;
	// Two earlier values of now, about a window apart, from which the agent takes the rate.
	struct progress newer, older;
};

struct {
	__uint(type, BPF_MAP_TYPE_HASH);
	__uint(map_flags, BPF_F_NO_PREALLOC);
	__uint(max_entries, 1 << 18);
	__type(key, struct pcn_flow);
	__type(value, struct admission);
} pcn_flows SEC(".maps");

// By the link of arrival: when a forwarded packet last lost a threshold or excess mark here.
struct {
	__uint(type, BPF_MAP_TYPE_HASH);
	__uint(map_flags, BPF_F_NO_PREALLOC);
	__uint(max_entries, 1024);
	__type(key, __u32);
	__type(value, __u64);
} pcn_lost_marks SEC(".maps");

// Such a mark may be a host's own use of ECN, or another node's on a link that is not known to be interior.
__noinline int note_lost_mark(struct __sk_buff *skb, __u64 now)
{
	if (made_here(skb))
		return 0;
	__u64 from = skb->ingress_ifindex;
	__u64 *last = bpf_map_lookup_elem(&pcn_lost_marks, &from);
	if (last)
		*last = now;
	else
		bpf_map_update_elem(&pcn_lost_marks, &from, &now, BPF_ANY);
	return 0;
}

static __always_inline bool is_marked(const struct packet *packet)
{
	return mark_of(packet) == THRESHOLD_MARKED || mark_of(packet) == EXCESS_MARKED;
}

static __always_inline const struct aggregate *find_destination(const struct packet *packet)
{
	struct prefix destination = whole_prefix(packet->key.version, &packet->key.destination);
	return bpf_map_lookup_elem(&pcn_destinations, &destination);
}

static __always_inline void note_progress(struct admission *flow, __u64 now, __u64 octets)
{
	flow->now.time = now;
	__sync_fetch_and_add(&flow->now.octets, octets);
	if (now >= flow->newer.time + RATE_WINDOW_NS) {
		flow->older = flow->newer;
		flow->newer = flow->now;
	}
}

// Returns 0 if the packet's flow is admitted, and adds octets to it. Otherwise it returns the counter for the reason.
__noinline int admit_flow(const struct packet *packet, __u64 name, __u64 octets)
{
	const struct pcn_settings *set = pcn();
	if (!set || !packet)
		return 0;
	struct pcn_flow key = flow_of(packet);
	__u64 now = packet->time;
	struct admission *flow = bpf_map_lookup_elem(&pcn_flows, &key);
	if (flow && (flow->standing == STANDING_ADMITTED || now < flow->now.time + set->flow_timeout)) {
		note_progress(flow, now, octets);
		return flow->standing == STANDING_TERMINATED ? COUNTER_PCN_TERMINATED : 0;
	}
	if (set->options & PCN_EXPLICIT_ADMISSION || bpf_map_lookup_elem(&pcn_blocked, &name))
		return COUNTER_PCN_BLOCKED;
	struct admission first = {STANDING_SEEN, {now, octets}, {now, octets}, {now, octets}};
	if (bpf_map_update_elem(&pcn_flows, &key, &first, BPF_ANY))
		count(COUNTER_PCN_UNTRACKED, 1);
	return 0;
}

// Returns whether to drop a packet with a PCN DSCP. If it is leaving, its class is set; if not, this only looks ahead.
__noinline int police(struct __sk_buff *skb, struct packet *packet, __u32 leaving)
{
	const struct pcn_settings *set = pcn();
	if (!set || !packet)
		return false;
	if (is_marked(packet))
		note_lost_mark(skb, packet->time);
	const struct aggregate *aggregate = find_destination(packet);
	if (!aggregate && mark_of(packet) == NOT_PCN)
		return false;
	__u32 why = aggregate ? admit_flow(packet, aggregate->name, leaving ? packet->octets : 0) : COUNTER_PCN_LOOKALIKES;
	bool drop = set->options & (aggregate ? PCN_DROP_REFUSED : PCN_DROP_LOOKALIKES);
	if (!why) {
		// Colouring would erase end-to-end congestion, which only a loss can then convey.
		drop = mark_of(packet) == EXCESS_MARKED;
		why = drop ? COUNTER_PCN_CONGESTED : 0;
	}
	if (why && (drop || leaving))
		count(why, packet->segments);
	if (drop || !leaving)
		return drop;
	if (why)
		set_traffic_class(skb, packet, mark_of(packet));
	else
		set_mark(skb, packet, UNMARKED);
	return false;
}

// Returns the roles of the link by which a packet that has just arrived will be routed.
__noinline int roles_ahead(struct __sk_buff *skb, const struct packet *packet)
{
	if (!packet)
		return 0;
	const struct flow_key *key = &packet->key;
	__u64 family = FAMILY_IPV4, class = packet->traffic_class;
	if (key->version == 6) {
		family = FAMILY_IPV6;
		class = bpf_htonl(class << 20);
	}
	__u64 ports = bpf_htonl((__u32)key->source_port << 16 | key->destination_port);
	const __u64 length = 1; // with none, an offloaded buffer would be too large for any route
	// The first fields of struct bpf_fib_lookup, in whole words for Linux 6.1.
	union {
		struct bpf_fib_lookup route;
		struct {
			__u64 words[2];
			struct address source, destination;
		};
	} query = {};
	query.words[0] = family | (__u64)key->protocol << 8 | ports << 16 | length << 48;
	query.words[1] = key->ifindex | class << 32;
	query.source = key->source;
	query.destination = key->destination;
	long result = bpf_fib_lookup(skb, &query.route, sizeof(query.route), 0);
	if (result != BPF_FIB_LKUP_RET_SUCCESS && result != BPF_FIB_LKUP_RET_NO_NEIGH)
		return 0;
	const struct interface *out = bpf_map_lookup_elem(&interfaces, &query.route.ifindex);
	return out ? out->roles : 0;
}

static __always_inline bool is_bound_for_domain(struct __sk_buff *skb, const struct packet *packet)
{
	const struct pcn_settings *set = pcn();
	return set && set->options & PCN_HAS_INGRESS && roles_ahead(skb, packet) & ROLE_PCN_INGRESS;
}

__noinline int count_sent(const struct packet *packet)
{
	const struct pcn_settings *set = pcn();
	if (!set || !packet)
		return 0;
	const struct aggregate *aggregate = find_destination(packet);
	if (aggregate)
		count_octets(aggregate, period_of(set, packet), SENT, packet->octets);
	return 0;
}
