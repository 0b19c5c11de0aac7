package firewall

import (
	"errors"
	"fmt"
	"slices"

	"github.com/google/nftables"
	"github.com/google/nftables/binaryutil"
	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"

	"tallygate/platform/owner"
)

const (
	tableName = "tallygate"
	// elementBatch keeps a message within the 64 KiB of a netlink attribute.
	elementBatch = 1024
	// socketBuffer holds a batch with every link that the datapath can have, and its answers.
	socketBuffer = 8 << 20
	// spareLinks is how many a set has room for at least.
	spareLinks = 256
)

var ownTable = &nftables.Table{Family: nftables.TableFamilyINet, Name: tableName}

// indexSet holds interface indexes.
type indexSet map[int]struct{}

// table is what the kernel should have.
type table struct {
	signature []byte
	chains    []*chain
	// dormant are the redirect's chains, until they are needed and join the others.
	dormant []*chain
	// set is nil without a guard. It holds safe.
	set  *nftables.Set
	safe indexSet
}

func newTable(options Options) *table {
	t := &table{signature: signature(options.Owner)}
	if options.ResponderPort != 0 {
		t.chains = []*chain{responderChain(options.Mark, options.ResponderPort)}
		t.dormant = redirectChains(options.Mark, options.ResponderPort)
	}
	if len(options.Guard) > 0 {
		t.set = &nftables.Set{Table: ownTable, Name: "safe_links", KeyType: nftables.TypeIFIndex, KeyByteOrder: binaryutil.NativeEndian}
		t.chains = append(t.chains, guardChain(options.Guard, t.set))
	}
	return t
}

func (t *table) addRedirect() { t.chains, t.dormant = append(t.chains, t.dormant...), nil }

// kernelRules returns the rules of one of our chains, or none if it is absent.
func kernelRules(chain string) []*nftables.Rule {
	rules, _ := new(nftables.Conn).GetRules(ownTable, &nftables.Chain{Name: chain})
	return rules
}

// transact applies a batch as one step.
func transact(batch func(*nftables.Conn) error) error {
	conn, err := nftables.New(nftables.WithSockOptions(func(socket *netlink.Conn) error {
		return errors.Join(socket.SetWriteBuffer(socketBuffer), socket.SetReadBuffer(socketBuffer))
	}))
	if err != nil {
		return err
	}
	if err := batch(conn); err != nil {
		return err
	}
	return conn.Flush()
}

// Remove deletes the table, if it is there and is not another agent's.
func Remove(self owner.Owner) error {
	// One who cannot list it, for want of nftables or of the capability, has not made it.
	if _, err := new(nftables.Conn).ListTableOfFamily(tableName, ownTable.Family); err != nil || self.MayTake(signer()) != nil {
		return nil
	}
	err := transact(func(conn *nftables.Conn) error {
		conn.DelTable(conn.AddTable(ownTable))
		return nil
	})
	if err != nil {
		return fmt.Errorf("remove the nftables table inet %s: %w", tableName, err)
	}
	return nil
}

// install replaces the kernel's table. Dormant chains are made and taken back in the same step,
// so that a kernel which lacks their modules says so now, and not when a subscriber's credit ends.
func (t *table) install(safe indexSet) error {
	err := transact(func(conn *nftables.Conn) (err error) {
		conn.DelTable(conn.AddTable(ownTable))
		conn.AddTable(ownTable)
		t.addChains(conn, t.dormant)
		conn.DelTable(ownTable)
		conn.AddTable(ownTable)
		if t.set != nil {
			t.set.Size = uint32(4*len(safe) + spareLinks) // a set of a stated size gets the kernel's quickest hash
			err = errors.Join(conn.AddSet(t.set, nil), t.changeSet(conn.SetAddElements, safe, nil))
		}
		t.addChains(conn, t.chains)
		return err
	})
	if errors.Is(err, unix.ENOENT) || errors.Is(err, unix.EOPNOTSUPP) || errors.Is(err, unix.EPROTONOSUPPORT) {
		err = fmt.Errorf("the kernel lacks one of nf_tables, nft_chain_nat, nft_redir, nft_ct and nft_reject_inet: %w", err)
	}
	if err != nil {
		return fmt.Errorf("write the nftables table inet %s: %w", tableName, err)
	}
	t.safe = safe
	return nil
}

func (t *table) addChains(conn *nftables.Conn, chains []*chain) {
	for _, chain := range chains {
		conn.AddChain(&chain.Chain)
		for _, rule := range chain.rules {
			conn.AddRule(&nftables.Rule{Table: ownTable, Chain: &chain.Chain, Exprs: rule, UserData: t.signature})
		}
	}
}

func (t *table) setSafe(safe indexSet) error {
	if len(safe)+len(t.safe) > int(t.set.Size) { // the old links count until the step ends
		return t.install(safe)
	}
	err := transact(func(conn *nftables.Conn) error {
		return errors.Join(t.changeSet(conn.SetAddElements, safe, t.safe), t.changeSet(conn.SetDeleteElements, t.safe, safe))
	})
	if err == nil {
		t.safe = safe
	}
	return err
}

// changeSet adds or deletes the indexes that are in one set and not in the other.
func (t *table) changeSet(change func(*nftables.Set, []nftables.SetElement) error, in, notIn indexSet) (err error) {
	var elements []nftables.SetElement
	for index := range in {
		if _, both := notIn[index]; !both {
			elements = append(elements, nftables.SetElement{Key: native(uint32(index))})
		}
	}
	for batch := range slices.Chunk(elements, elementBatch) {
		err = errors.Join(err, change(t.set, batch))
	}
	return err
}

// verify counts the rules and the elements, which finds whatever was flushed or deleted.
func (t *table) verify() error {
	conn, err := nftables.New(nftables.AsLasting())
	if err != nil {
		return err
	}
	defer func() { _ = conn.CloseLasting() }()
	for _, chain := range t.chains {
		rules, err := conn.GetRules(ownTable, &chain.Chain)
		if err != nil {
			return fmt.Errorf("read chain %s: %w", chain.Name, err)
		}
		if len(rules) != len(chain.rules) {
			return fmt.Errorf("chain %s had %d rules for %d", chain.Name, len(rules), len(chain.rules))
		}
	}
	if t.set == nil {
		return nil
	}
	elements, err := conn.GetSetElements(t.set)
	if err == nil && len(elements) != len(t.safe) {
		return fmt.Errorf("set %s had %d links for %d", t.set.Name, len(elements), len(t.safe))
	}
	return err
}
