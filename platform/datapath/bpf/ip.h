// IP and transport headers.
#pragma once

#include <linux/in.h>
#include <linux/in6.h>
#include <linux/ip.h>
#include <linux/ipv6.h>

#include "packet.h"

#define MAX_EXTENSION_HEADERS 16
#define IPV4_MORE_FRAGMENTS 0x2000
#define IPV4_FRAGMENT_OFFSET 0x1fff
#define IPV6_MORE_FRAGMENTS 0x0001
#define IPV6_FRAGMENT_OFFSET 0xfff8
#define IPV6_JUMBO_OPTION 0xc2
#define TCP_FLAGS_MASK 0x0fff
#define UDP_HEADER 8
#define SCTP_HEADER 12

static __always_inline enum parsed parse_ipv4(struct packet *packet, const struct iphdr *ip)
{
	__u32 header = ip->ihl * 4, length = bpf_ntohs(ip->tot_len);
	if (header < sizeof(*ip) || (length && length < header))
		return PARSED_MALFORMED;

	packet->key.version = 4;
	packet->key.source.words[0] = ip->saddr;
	packet->key.destination.words[0] = ip->daddr;
	packet->key.protocol = ip->protocol;
	packet->traffic_class = ip->tos;
	packet->stated_length = length;
	packet->l4_offset = packet->l3_offset + header;

	__u16 fragment = bpf_ntohs(ip->frag_off);
	if (fragment & (IPV4_FRAGMENT_OFFSET | IPV4_MORE_FRAGMENTS)) {
		packet->fragment = fragment & IPV4_FRAGMENT_OFFSET ? LATER_FRAGMENT : FIRST_FRAGMENT;
		packet->fragment_id = ip->id;
		packet->fragment_offset = (fragment & IPV4_FRAGMENT_OFFSET) * 8;
		packet->fragment_header = ip->protocol;
		packet->overlaps_header = ip->protocol == IPPROTO_TCP && (fragment & IPV4_FRAGMENT_OFFSET) == 1;
	}
	return PARSED_IP;
}

static __always_inline bool is_extension(__u8 protocol)
{
	return protocol == IPPROTO_HOPOPTS || protocol == IPPROTO_ROUTING || protocol == IPPROTO_FRAGMENT ||
	       protocol == IPPROTO_DSTOPTS || protocol == IPPROTO_AH;
}

// Moves l4_offset past one extension header (RFC 8200 section 4). It returns whether the walk may go on.
__noinline int skip_extension(struct __sk_buff *skb, struct packet *packet)
{
	struct {
		__u8 next, length;
		union {
			__be16 fragment;
			__u8 first_option;
		};
		__be32 id;
	} header = {};
	if (!packet || !load(skb, packet->l4_offset, &header))
		return false;

	__u32 length = (header.length + 1) * 8;
	switch (packet->key.protocol) {
	case IPPROTO_AH:
		length = (header.length + 2) * 4;
		break;
	case IPPROTO_HOPOPTS:
		if (length == sizeof(header) && header.first_option == IPV6_JUMBO_OPTION)
			packet->jumbo_header = length;
		break;
	case IPPROTO_FRAGMENT:
		length = sizeof(header);
		packet->fragment_id = header.id;
		packet->fragment_offset = bpf_ntohs(header.fragment) & IPV6_FRAGMENT_OFFSET;
		packet->fragment_header = header.next;
		if (header.fragment & bpf_htons(IPV6_FRAGMENT_OFFSET))
			packet->fragment = LATER_FRAGMENT;
		else if (header.fragment & bpf_htons(IPV6_MORE_FRAGMENTS))
			packet->fragment = FIRST_FRAGMENT;
		break;
	}
	packet->key.protocol = header.next;
	packet->l4_offset += length;
	return packet->fragment != LATER_FRAGMENT;
}

static __always_inline enum parsed parse_ipv6(struct __sk_buff *skb, struct packet *packet,
					      const struct ipv6hdr *ip)
{
	packet->key.version = 6;
	packet->key.source = *(struct address *)&ip->saddr;
	packet->key.destination = *(struct address *)&ip->daddr;
	packet->key.protocol = ip->nexthdr;
	packet->traffic_class = ip->priority << 4 | ip->flow_lbl[0] >> 4;
	packet->l4_offset = packet->l3_offset + sizeof(*ip);
	// A payload length of 0 is the truth only if nothing follows.
	if (ip->payload_len || ip->nexthdr == IPPROTO_NONE)
		packet->stated_length = sizeof(*ip) + bpf_ntohs(ip->payload_len);

#pragma unroll
	for (int i = 0; i < MAX_EXTENSION_HEADERS; i++)
		if (!is_extension(packet->key.protocol) || !skip_extension(skb, packet))
			break;
	return PARSED_IP;
}

// Reads the IP headers at l3_offset.
__noinline int parse_ip(struct __sk_buff *skb, struct packet *packet)
{
	union {
		struct iphdr v4;
		struct ipv6hdr v6;
	} ip = {};
	if (!packet || !load(skb, packet->l3_offset, &ip.v4))
		return PARSED_MALFORMED;
	if (ip.v4.version == 4)
		return parse_ipv4(packet, &ip.v4);
	if (ip.v4.version == 6 && load(skb, packet->l3_offset, &ip.v6))
		return parse_ipv6(skb, packet, &ip.v6);
	return PARSED_MALFORMED;
}

// Reads the transport header at l4_offset. One that is cut short leaves the ports at 0.
__noinline int parse_transport(struct __sk_buff *skb, struct packet *packet)
{
	struct {
		struct {
			__be16 source, destination;
		} ports;
		__be16 sequence_numbers[4];
		__be16 length_and_flags;
	} header = {};
	if (!packet)
		return 0;
	packet->payload_offset = packet->l4_offset;
	if (packet->fragment == LATER_FRAGMENT)
		return 0;
	// What follows the IP packet is padding, and no header.
	__u32 length = packet->stated_length ?: skb->len, used = packet->l4_offset - packet->l3_offset;
	if (used + sizeof(header.ports) > length)
		return 0;

	switch (packet->key.protocol) {
	case IPPROTO_ICMP:
	case IPPROTO_ICMPV6:
		if (load(skb, packet->l4_offset, &header.ports))
			packet->key.destination_port = bpf_ntohs(header.ports.source);
		return 0;
	case IPPROTO_TCP:
		if (used + sizeof(header) <= length && load(skb, packet->l4_offset, &header)) {
			packet->tcp_flags = bpf_ntohs(header.length_and_flags) & TCP_FLAGS_MASK;
			packet->payload_offset += (bpf_ntohs(header.length_and_flags) >> 12) * 4;
			break;
		}
		__attribute__((fallthrough));
	case IPPROTO_UDP:
	case IPPROTO_UDPLITE:
	case IPPROTO_DCCP:
	case IPPROTO_SCTP:
		if (!load(skb, packet->l4_offset, &header.ports))
			return 0;
		packet->payload_offset += packet->key.protocol == IPPROTO_SCTP ? SCTP_HEADER : UDP_HEADER;
		break;
	default:
		return 0;
	}
	packet->key.source_port = bpf_ntohs(header.ports.source);
	packet->key.destination_port = bpf_ntohs(header.ports.destination);
	return 0;
}
