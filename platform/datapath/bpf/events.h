// Waking the agent.
#pragma once

#include "counters.h"
#include "interfaces.h"
#include "link.h"
#include "subscribers.h"

#define NS_PER_SECOND 1000000000

struct event {
	__u32 handle; // 0 for an unknown address, which the fields after signals describe
	__u16 bucket, signals;
	struct prefix source;
	struct interface_name interface;
	__u8 mac[8];
};

struct {
	__uint(type, BPF_MAP_TYPE_RINGBUF);
	__uint(max_entries, 1 << 21);
} credit_events SEC(".maps");

// When each unknown address last asked for admission.
struct {
	__uint(type, BPF_MAP_TYPE_LRU_HASH);
	__uint(max_entries, 8192);
	__type(key, struct prefix);
	__type(value, __u64);
} credit_asked SEC(".maps");

struct admissions {
	struct bpf_spin_lock lock;
	__u32 count;
	__u64 second;
};

struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(max_entries, 1);
	__type(key, __u32);
	__type(value, struct admissions);
} credit_admissions SEC(".maps");

static __always_inline struct event *begin_event(void)
{
	struct event *event = bpf_ringbuf_reserve(&credit_events, sizeof(*event), 0);
	if (event)
		*event = (struct event){};
	else
		count(COUNTER_LOST_EVENTS, 1);
	return event;
}

__noinline int signal_bucket(__u32 handle, __u32 bucket, __u32 signals)
{
	struct event *event = begin_event();
	if (!event)
		return 0;
	event->handle = handle;
	event->bucket = bucket;
	event->signals = signals;
	bpf_ringbuf_submit(event, 0);
	return 0;
}

static __always_inline bool within_rate(__u64 second, __u32 rate)
{
	__u32 only = 0;
	struct admissions *admissions = bpf_map_lookup_elem(&credit_admissions, &only);
	if (!admissions)
		return false;
	bpf_spin_lock(&admissions->lock);
	if (second > admissions->second) {
		admissions->second = second;
		admissions->count = 0;
	}
	bool within = admissions->count < rate;
	admissions->count += within;
	bpf_spin_unlock(&admissions->lock);
	return within;
}

__noinline int ask_admission(struct __sk_buff *skb, const struct packet *packet, const struct interface *interface,
			     __u32 rate)
{
	if (!packet || !interface)
		return 0;
	struct prefix source = whole_prefix(packet->key.version, &packet->key.source);
	__u64 now = packet->time, *asked = bpf_map_lookup_elem(&credit_asked, &source);
	if ((asked && now < *asked + NS_PER_SECOND) || !within_rate(now / NS_PER_SECOND, rate))
		return 0;
	bpf_map_update_elem(&credit_asked, &source, &now, BPF_ANY);

	struct event *event = begin_event();
	if (!event)
		return 0;
	event->source = source;
	event->interface = interface->name;
	if (has_macs(interface))
		bpf_skb_load_bytes(skb, ETH_ALEN, event->mac, ETH_ALEN);
	bpf_ringbuf_submit(event, 0);
	return 0;
}
