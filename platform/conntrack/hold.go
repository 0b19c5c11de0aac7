package conntrack

import (
	"encoding/binary"
	"errors"
	"fmt"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"
	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"
)

// holdTable does not count towards a Ruleset's tracking, since it is no lasting cure.
const holdTable = "tallygate_tracking"

// Families is a set of IP versions.
type Families uint8

// The families.
const (
	IPv4 Families = 1 << iota
	IPv6
)

func (f Families) String() string {
	return [...]string{"nothing", "IPv4", "IPv6", "IPv4 and IPv6"}[f]
}

// Hold keeps connection tracking on, with nftables tables that belong to its socket. So
// `nft flush ruleset` leaves them, and they go when the process does. The zero value holds nothing.
type Hold struct {
	families Families
	conn     *nftables.Conn
}

// Families returns those that are held.
func (h *Hold) Families() Families { return h.families }

// Set holds just these families.
func (h *Hold) Set(families Families) (err error) {
	if families == h.families {
		return nil
	}
	// The names of the old tables must be free for the new ones.
	if h.conn != nil {
		_ = h.conn.CloseLasting()
	}
	h.families, h.conn = 0, nil
	if families == 0 {
		return nil
	}
	h.conn, err = openHold(families)
	if err != nil {
		return fmt.Errorf("cannot keep tracking on: %w", err)
	}
	h.families = families
	return nil
}

func openHold(families Families) (*nftables.Conn, error) {
	var tables []*nftables.Table
	if families&IPv4 != 0 {
		tables = append(tables, &nftables.Table{Family: nftables.TableFamilyIPv4, Name: holdTable})
	}
	if families&IPv6 != 0 {
		tables = append(tables, &nftables.Table{Family: nftables.TableFamilyIPv6, Name: holdTable})
	}
	var socket *netlink.Conn
	conn, err := nftables.New(nftables.AsLasting(), nftables.WithSockOptions(func(opened *netlink.Conn) error {
		socket = opened
		return nil
	}))
	if err != nil {
		return nil, err
	}
	for _, table := range tables {
		err = errors.Join(err, addOwnedTable(socket, table))
		// The rule turns tracking on by being there. No packet comes to its chain.
		chain := conn.AddChain(&nftables.Chain{Table: table, Name: "hold"})
		conn.AddRule(&nftables.Rule{Table: table, Chain: chain, Exprs: []expr.Any{&expr.Ct{Key: expr.CtKeySTATE, Register: 1}}})
	}
	if err == nil {
		err = conn.Flush()
	}
	if err != nil {
		return nil, errors.Join(err, conn.CloseLasting())
	}
	return conn, nil
}

// addOwnedTable writes the message itself, because google/nftables sends no flags with a table.
func addOwnedTable(socket *netlink.Conn, table *nftables.Table) error {
	const ownerFlag = 2 // NFT_TABLE_F_OWNER, since Linux 5.12
	described, err := netlink.MarshalAttributes([]netlink.Attribute{
		{Type: unix.NFTA_TABLE_NAME, Data: []byte(table.Name + "\x00")},
		{Type: unix.NFTA_TABLE_FLAGS, Data: binary.BigEndian.AppendUint32(nil, ownerFlag)},
	})
	if err != nil {
		return err
	}
	subsystem := []byte{unix.AF_UNSPEC, unix.NFNETLINK_V0, 0, unix.NFNL_SUBSYS_NFTABLES}
	_, err = socket.SendMessages([]netlink.Message{
		{Header: netlink.Header{Type: unix.NFNL_MSG_BATCH_BEGIN, Flags: netlink.Request}, Data: subsystem},
		{
			Header: netlink.Header{Type: unix.NFNL_SUBSYS_NFTABLES<<8 | unix.NFT_MSG_NEWTABLE, Flags: netlink.Request | netlink.Acknowledge | netlink.Create},
			Data:   append([]byte{byte(table.Family), unix.NFNETLINK_V0, 0, 0}, described...),
		},
		{Header: netlink.Header{Type: unix.NFNL_MSG_BATCH_END, Flags: netlink.Request}, Data: subsystem},
	})
	if err != nil {
		return err
	}
	_, err = socket.Receive()
	return err
}
