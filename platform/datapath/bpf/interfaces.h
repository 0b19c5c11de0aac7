// What the datapath does on each interface. The agent writes this; the programs only read it.
#pragma once

enum role {
	ROLE_FLOWS = 1 << 0,
	ROLE_CREDIT = 1 << 1,
	ROLE_PCN_EGRESS = 1 << 2,
	ROLE_PCN_INGRESS = 1 << 3,
	ROLE_PCN_INTERIOR = 1 << 4,
	ROLE_BRIDGE_PORT = 1 << 5, // of a bridge with ROLE_CREDIT, under br_netfilter
	// These are for a port of a routed bridge whose every port has ROLE_FLOWS, or ROLE_CREDIT.
	// That role then leaves out what the bridge only switches.
	ROLE_LAN_FLOWS = 1 << 6,
	ROLE_LAN_CREDIT = 1 << 7,
};

// What comes before the IP header.
enum framing {
	FRAMING_ETHERNET,
	FRAMING_NONE,  // tun, ppp, WireGuard, xfrm
	FRAMING_OTHER, // GRE, InfiniBand: a header of some length, in one direction or both
	FRAMING_BRIDGE, // Ethernet, on a bridge
};

struct interface_name {
	char text[16];
};

struct interface {
	__u32 roles;
	__u32 framing;
	struct interface_name name;
};

// By interface index.
struct {
	__uint(type, BPF_MAP_TYPE_HASH);
	__uint(map_flags, BPF_F_NO_PREALLOC);
	__uint(max_entries, 65536);
	__type(key, __u32);
	__type(value, struct interface);
} interfaces SEC(".maps");

static __always_inline bool has_macs(const struct interface *interface)
{
	return interface->framing == FRAMING_ETHERNET || interface->framing == FRAMING_BRIDGE;
}
