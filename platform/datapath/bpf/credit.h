// What becomes of a packet on an interface that faces subscribers.
#pragma once

#include "categories.h"
#include "charge.h"
#include "events.h"
#include "filters.h"
#include "relays.h"
#include "throttle.h"

#define DNS_PORT 53
#define HTTP_PORT 80

enum unknown { UNKNOWN_PASS, UNKNOWN_DROP, UNKNOWN_ADMIT };

struct settings {
	__u32 unknown, admit_rate, mark;
};

struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(max_entries, 1);
	__type(key, __u32);
	__type(value, struct settings);
} credit_settings SEC(".maps");

// What stays reachable under a redirect.
prefix_table(credit_portals, BPF_MAP_TYPE_LPM_TRIE, 1 << 17, __u32);
prefix_table(credit_resolvers, BPF_MAP_TYPE_LPM_TRIE, 1 << 17, __u32);

enum fate {
	FATE_PASS,
	FATE_DROP,
	FATE_REDIRECT, // passes, but only between the subscriber and the responder
	FATE_AGAIN,    // the terms changed under the packet
	FATE_CHARGE,   // its bucket decides
};

static __always_inline struct settings *settings(void)
{
	__u64 only = 0;
	return bpf_map_lookup_elem(&credit_settings, &only);
}

static __always_inline enum fate drop(enum counter why)
{
	count(why, 1);
	return FATE_DROP;
}

// Returns an enum fate. why is the counter for a drop.
__noinline int redirect(struct __sk_buff *skb, const struct packet *packet, __u32 why)
{
	const struct settings *set = settings();
	if (!packet || !set)
		return FATE_DROP;
	struct prefix remote = remote_prefix(packet->key.version, packet);
	bool tcp = packet->key.protocol == IPPROTO_TCP;
	bool dns = remote_port(packet) == DNS_PORT && (tcp || packet->key.protocol == IPPROTO_UDP);
	if (bpf_map_lookup_elem(&credit_portals, &remote) || (dns && bpf_map_lookup_elem(&credit_resolvers, &remote)))
		return FATE_PASS;
	if (!tcp || !is_uplink(packet) || packet->key.destination_port != HTTP_PORT)
		return drop(why);
	skb->mark |= set->mark;
	return FATE_REDIRECT;
}

static __always_inline enum fate without_credit(struct __sk_buff *skb, const struct packet *packet, __u32 action,
						__u32 filter)
{
	enum ruling ruling = apply_filter(skb, packet, filter);
	if (ruling == RULING_GONE)
		return FATE_AGAIN;
	if (ruling == RULING_PERMIT)
		return FATE_PASS;
	return action == ACTION_REDIRECT ? redirect(skb, packet, COUNTER_NO_CREDIT) : drop(COUNTER_NO_CREDIT);
}

// This is &array[index], in steps that the strict verifier takes: none of them may point at the
// lock, and no two arrays may share one.
#define element(array, index)                      \
	({                                         \
		typeof(&(array)[0]) _at = (array); \
		barrier_var(_at);                  \
		_at += (index);                    \
		barrier_var(_at);                  \
		_at;                               \
	})

static __always_inline struct bucket *find_bucket(struct account *account, __u64 handle, __u64 number)
{
	barrier_var(number); // so that the value that is tested is the one that is used
	if (number < FIRST_BUCKETS)
		return element(account->buckets, number);
	struct annex *annex = bpf_map_lookup_elem(&credit_annexes, &handle);
	number -= FIRST_BUCKETS;
	barrier_var(number);
	return annex && number < MAX_BUCKETS - FIRST_BUCKETS ? element(annex->buckets, number) : NULL;
}

// Charges a packet that was sorted by these terms, if they still hold.
static __always_inline enum fate draw(struct __sk_buff *skb, const struct packet *packet, struct account *account,
				      union sorting sorting, __u64 number)
{
	__u64 handle = packet->key.subscriber;
	struct bucket *bucket = find_bucket(account, handle, number);
	if (!bucket)
		return drop(COUNTER_NO_CREDIT);
	struct charge charge = {
		.now = packet->time / NS_PER_MS,
		.octets = packet->octets,
		.segments = packet->segments,
		.uplink = 1 - packet->key.direction,
	};
	// Kept in memory, it leaves the compiler no narrow values to spill over pointers.
	asm volatile("" : : "r"(&charge) : "memory");

	bpf_spin_lock(&account->lock);
	if (account->handle != handle || account->sorting.word != sorting.word || charge.now >= account->deadline) {
		bpf_spin_unlock(&account->lock);
		return FATE_AGAIN;
	}
	__u64 before = bucket->usage.flags;
	charge_bucket(bucket, element(account->pools, bucket->terms.pool % MAX_POOLS), &charge);
	__u64 signals = bucket->usage.flags & ~before & SIGNALS;
	bpf_spin_unlock(&account->lock);

	if (signals)
		signal_bucket(handle, number, signals);
	return charge.booked ? FATE_PASS : without_credit(skb, packet, bucket->terms.action, bucket->terms.filter);
}

// Applies the subscriber's filter and category map. It returns an enum fate, or FATE_CHARGE plus a bucket's number.
__noinline int sort_packet(struct __sk_buff *skb, struct packet *packet, __u64 word)
{
	union sorting sorting = {.word = word};
	__u32 category = sorting.category_map ? classify(packet, sorting.category_map) : 0;
	__u32 throttled = category & CATEGORY_THROTTLED;
	category -= throttled;
	enum ruling ruling = apply_filter(skb, packet, sorting.filter);
	if (ruling == RULING_GONE)
		return FATE_AGAIN;
	if (ruling == RULING_DENY && !sorting.redirect_denied)
		return drop(COUNTER_FILTERED);
	if (throttled && !pass_throttle(packet))
		return drop(COUNTER_THROTTLED);
	if (category == CATEGORY_FREE)
		return FATE_PASS;
	if (ruling == RULING_DENY)
		return redirect(skb, packet, COUNTER_FILTERED);
	return category == CATEGORY_NONE ? drop(COUNTER_UNMATCHED) : FATE_CHARGE + category;
}

// Returns the enum fate of a subscriber's packet.
__noinline int serve(struct __sk_buff *skb, struct packet *packet)
{
	if (!packet)
		return FATE_DROP;
	__u64 handle = packet->key.subscriber;
	struct account *account = bpf_map_lookup_elem(&credit_accounts, &handle);
	if (!account || packet->time / NS_PER_MS >= account->deadline)
		return drop(COUNTER_NO_CREDIT);
	union sorting sorting = {.word = *(volatile __u64 *)&account->sorting.word};
	__u32 fate = sort_packet(skb, packet, sorting.word);
	return fate < FATE_CHARGE ? fate : draw(skb, packet, account, sorting, fate - FATE_CHARGE);
}

// Tells a packet whose ports a filter could not see, though its receiver might (RFC 1858, RFC 7112).
static __always_inline bool hides_ports(const struct packet *packet)
{
	if (packet->fragment == LATER_FRAGMENT)
		return packet->overlaps_header;
	if (packet->key.protocol == IPPROTO_TCP || packet->key.protocol == IPPROTO_UDP)
		return packet->payload_offset == packet->l4_offset;
	return packet->key.version == 6 && is_extension(packet->key.protocol);
}

// Tells what the gateway sends in a web server's name: the responder's replies, which the
// firewall marks, and the reset of a connection that began while it was paid for.
static __always_inline bool answers_redirect(struct __sk_buff *skb, const struct packet *packet, __u32 mark)
{
	return !is_uplink(packet) && made_here(skb) && packet->key.protocol == IPPROTO_TCP &&
	       packet->key.source_port == HTTP_PORT && ((skb->mark & mark) == mark || packet->tcp_flags & TCP_RST);
}

// Decides about an IP packet, and notes its subscriber.
static __always_inline enum fate enforce(struct __sk_buff *skb, struct packet *packet, const struct interface *interface)
{
	const struct settings *set = settings();
	if (!set)
		return FATE_DROP;
	packet->key.subscriber = find_subscriber(packet, is_uplink(packet));
	if (ends_at_gateway(skb, packet))
		return FATE_PASS;
	if (!packet->key.subscriber) {
		if (set->unknown == UNKNOWN_ADMIT && is_uplink(packet))
			ask_admission(skb, packet, interface, set->admit_rate);
		return set->unknown == UNKNOWN_PASS ? FATE_PASS : drop(COUNTER_UNKNOWN);
	}
	if (answers_redirect(skb, packet, set->mark))
		return FATE_REDIRECT;
	if (hides_ports(packet))
		return drop(COUNTER_UNREADABLE);

	enum fate fate = serve(skb, packet);
	if (fate == FATE_AGAIN)
		fate = serve(skb, packet);
	if (fate != FATE_PASS)
		refund_throttle(packet);
	return fate == FATE_AGAIN ? drop(COUNTER_NO_CREDIT) : fate;
}

// ARP, PPPoE's own frames and the like pass. What the kernel might forward uncharged does not.
static __always_inline enum fate enforce_other(const struct packet *packet, enum parsed parsed)
{
	__be16 type = packet->ether_type;
	if (parsed == PARSED_MALFORMED || is_vlan(type) || type == bpf_htons(ETH_P_MPLS_UC) || type == bpf_htons(ETH_P_MPLS_MC))
		return drop(COUNTER_UNREADABLE);
	return FATE_PASS;
}
