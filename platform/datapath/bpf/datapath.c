// The datapath: one program for each direction of an interface.
//
// Each job has a header file and enters through a global function, which the verifier
// checks once and on its own, so that the jobs' costs add up and do not multiply.
// Packets are read with bpf_skb_load_bytes, which reaches beyond the linear part of a buffer.
//
// Without CAP_PERFMON the verifier is stricter. It follows mispredicted branches, on which no
// loop ends, so loops are unrolled. On Linux 6.1 it refuses a narrow store into a stack word
// that starts with a known small number, so some values on the stack are wider than they need be.

#include <linux/bpf.h>
#include <linux/pkt_cls.h>
#include <stdbool.h>

#include <bpf/bpf_endian.h>
#include <bpf/bpf_helpers.h>

#include "confine.h"
#include "counters.h"
#include "credit.h"
#include "exchange.h"
#include "flows.h"
#include "interfaces.h"
#include "parse.h"
#include "pcn.h"
#include "refusals.h"
#include "seen.h"

// Hands the packet to the next tc program. TCX calls the same value TCX_NEXT.
#define NEXT TC_ACT_UNSPEC

static __always_inline int refuse(struct __sk_buff *skb, const struct packet *packet, bool noted)
{
	if (noted)
		note_refusal(skb, packet);
	return TC_ACT_SHOT;
}

static __always_inline int handle(struct __sk_buff *skb, enum direction direction, bool with_credit)
{
	count_seen(skb, direction);
	__u32 ifindex = skb->ifindex;
	struct interface *interface = bpf_map_lookup_elem(&interfaces, &ifindex);
	if (!interface)
		return NEXT;

	struct packet packet = {
		.key = {.ifindex = ifindex, .direction = direction},
		.time = bpf_ktime_get_boot_ns(),
	};
	enum parsed parsed = parse(skb, interface->framing, &packet);

	__u64 is_pcn = parsed == PARSED_IP && has_pcn_dscp(&packet);
	barrier_var(is_pcn); // so that it is spilled whole
	if (is_pcn && pcn_drops(skb, &packet, interface->roles, direction))
		return refuse(skb, &packet, with_credit);

	if (with_credit && interface->roles & ROLE_CREDIT) {
		enum fate fate = parsed == PARSED_IP ? enforce(skb, &packet, interface) : enforce_other(&packet, parsed);
		if (fate == FATE_REDIRECT && direction == INGRESS)
			return confine(skb, &packet, interface->framing);
		if (fate != FATE_PASS)
			return fate == FATE_REDIRECT ? NEXT : refuse(skb, &packet, parsed == PARSED_IP);
	} else if (with_credit && parsed == PARSED_IP) {
		// On the far side of the gateway, the subscriber is the other end.
		packet.key.subscriber = find_subscriber(&packet, direction == EGRESS);
	}

	if (is_pcn && direction == EGRESS)
		pcn_send(skb, &packet, interface);

	if (interface->roles & ROLE_FLOWS) {
		if (parsed == PARSED_IP)
			count_flow(&packet, interface);
		else
			count(parsed == PARSED_NOT_IP ? COUNTER_NOT_IP : COUNTER_MALFORMED, 1);
	}
	return NEXT;
}

SEC("tc")
int tallygate_in(struct __sk_buff *skb)
{
	return handle(skb, INGRESS, false);
}

SEC("tc")
int tallygate_out(struct __sk_buff *skb)
{
	return handle(skb, EGRESS, false);
}

// An agent with subscribers loads the programs and maps whose names start with credit_, and others do not.

SEC("tc")
int credit_in(struct __sk_buff *skb)
{
	return handle(skb, INGRESS, true);
}

SEC("tc")
int credit_out(struct __sk_buff *skb)
{
	return handle(skb, EGRESS, true);
}

// This is never attached.
SEC("tc")
int credit_terms(struct __sk_buff *skb __attribute__((unused)))
{
	return run_exchange();
}

char LICENSE[] SEC("license") = "Dual MIT/GPL";
