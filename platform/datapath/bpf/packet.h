// What the parser learns about a buffer, for every other job to use.
#pragma once

enum direction { INGRESS, EGRESS };

// In network order. An IPv4 address is the first word, and the rest is zero.
struct address {
	__be32 words[4];
} __attribute__((aligned(8))); // for wide copies

struct flow_key {
	struct address source, destination;
	__u32 ifindex;
	// In host order. For ICMP, destination_port is the type times 256 plus the code.
	__u16 source_port, destination_port;
	__u16 vlan, inner_vlan;
	__u8 version;  // 4 or 6
	__u8 protocol; // after any extension headers
	__u8 direction;
	__u8 unused[5];
	__u32 subscriber; // a handle, or 0
};

enum fragment { WHOLE, FIRST_FRAGMENT, LATER_FRAGMENT };

struct packet {
	struct flow_key key;
	__u64 time;     // CLOCK_BOOTTIME, in nanoseconds
	__u64 octets;   // IP octets on the wire, of all segments
	__u32 segments; // packets on the wire
	__u32 l3_offset, l4_offset;
	__u32 payload_offset;
	__u32 stated_length; // by the IP header; 0 if that cannot express it
	__u32 fragment_id;
	__u16 fragment_offset; // in octets
	__u16 tcp_flags;
	__be16 ether_type;    // after the VLAN tags that were read
	__u8 traffic_class;   // DSCP and ECN
	__u8 datagram_class;  // the same, but for a later fragment the first one's
	__u8 overlaps_header; // a TCP fragment at offset 8, which could rewrite the flags
	__u8 fragment;        // enum fragment
	__u8 fragment_header; // what the fragments of this datagram all give as their protocol
	__u8 jumbo_header;    // length of the hop-by-hop header that holds only a jumbo length
	__u8 has_tokens;      // taken from the gateway's throttle
	__u8 translated;      // the key has the destination from before NAT, and the buffer has another
};

enum parsed { PARSED_IP, PARSED_NOT_IP, PARSED_MALFORMED };

// Copies a header out of the buffer, or yields false if the buffer ends first.
#define load(skb, offset, into) (bpf_skb_load_bytes(skb, offset, into, sizeof(*(into))) == 0)
