package firewall

import (
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/google/nftables"
	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"

	"tallygate/platform/owner"
)

const (
	tableName = "tallygate"
	// socketBuffer holds a batch with every link that the datapath can have, and its answers.
	socketBuffer = 8 << 20
)

var ownTable = &nftables.Table{Family: nftables.TableFamilyINet, Name: tableName}

// table is what the kernel should have.
type table struct {
	*nftables.Table
	signature []byte
	// responder is the chains for the responder. The dormant ones join them when a redirect is due.
	responder, dormant []*chain

	// Without patterns there is no guard, and no set.
	guard
	guardChains func(guard) []*chain

	// failure is why the last install did not reach the kernel.
	failure error
}

func newTable(options Options) *table {
	t := &table{Table: ownTable, signature: signature(options.Owner), guard: guard{patterns: options.Guard}, guardChains: routingChains}
	if options.ResponderPort != 0 {
		t.responder = []*chain{responderChain(options.Mark, options.ResponderPort)}
		t.dormant = redirectChains(options.Mark, options.ResponderPort)
	}
	return t
}

func newPortsTable(options Options) *table {
	return &table{Table: portsTable, signature: signature(options.Owner), guard: guard{patterns: options.Guard}, guardChains: portChains}
}

func title(t *nftables.Table) string {
	if t.Family == nftables.TableFamilyBridge {
		return "the nftables table bridge " + t.Name
	}
	return "the nftables table inet " + t.Name
}

func (t *table) chains() []*chain {
	if t.set == nil {
		return t.responder
	}
	return append(slices.Clip(t.responder), t.guardChains(t.guard)...)
}

func (t *table) addRedirect() { t.responder, t.dormant = append(t.responder, t.dormant...), nil }

// kernelRules returns the rules of one of our chains, or none if it is absent.
func kernelRules(in *nftables.Table, chain string) []*nftables.Rule {
	rules, _ := new(nftables.Conn).GetRules(in, &nftables.Chain{Name: chain})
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

// Remove deletes the tables, if they are there and are not another agent's.
func Remove(self owner.Owner) error {
	return errors.Join(remove(ownTable, self), remove(portsTable, self))
}

func remove(t *nftables.Table, self owner.Owner) error {
	// One who cannot list it, for want of nftables or of the capability, has not made it.
	_, err := new(nftables.Conn).ListTableOfFamily(t.Name, t.Family)
	if err != nil || self.MayTake(signer(t)) != nil {
		return nil
	}
	err = transact(func(conn *nftables.Conn) error {
		conn.DelTable(conn.AddTable(t))
		return nil
	})
	if err != nil {
		return fmt.Errorf("remove %s: %w", title(t), err)
	}
	return nil
}

// install replaces the kernel's table. Trial chains are made and taken back in the same step.
func (t *table) install(safe safeLinks, trial ...*chain) error {
	if t.safe = safe; len(t.patterns) > 0 {
		t.set = safe.newSet(t.Table)
	}
	err := transact(func(conn *nftables.Conn) (err error) {
		if len(trial) > 0 {
			conn.DelTable(conn.AddTable(t.Table))
			conn.AddTable(t.Table)
			t.addChains(conn, trial)
		}
		conn.DelTable(conn.AddTable(t.Table))
		conn.AddTable(t.Table)
		if t.set != nil {
			err = errors.Join(conn.AddSet(t.set, nil), t.changeSet(conn.SetAddElements, safe, safeLinks{}))
		}
		t.addChains(conn, t.chains())
		return err
	})
	if errors.Is(err, unix.ENOENT) || errors.Is(err, unix.EOPNOTSUPP) || errors.Is(err, unix.EPROTONOSUPPORT) {
		err = fmt.Errorf("the kernel lacks one of nf_tables, nft_chain_nat, nft_redir, nft_ct and nft_reject_inet: %w", err)
	}
	if t.failure = nil; err != nil {
		t.failure = fmt.Errorf("write %s: %w", title(t.Table), err)
	}
	return t.failure
}

func (t *table) addChains(conn *nftables.Conn, chains []*chain) {
	for _, chain := range chains {
		chain.Table = t.Table
		conn.AddChain(&chain.Chain)
		for _, rule := range chain.rules {
			conn.AddRule(&nftables.Rule{Table: t.Table, Chain: &chain.Chain, Exprs: rule, UserData: t.signature})
		}
	}
}

func (t *table) setSafe(safe safeLinks) error {
	// The old links take room until the step ends.
	if !maps.Equal(safe.named, t.safe.named) || len(safe.listed)+len(t.safe.listed) > int(t.set.Size) {
		return t.install(safe)
	}
	err := transact(func(conn *nftables.Conn) error {
		return errors.Join(t.changeSet(conn.SetAddElements, safe, t.safe), t.changeSet(conn.SetDeleteElements, t.safe, safe))
	})
	t.safe = safe // after a failure the whole table is written again
	return err
}

// changeSet adds or deletes the indexes that are in one set and not in the other.
func (t *table) changeSet(change func(*nftables.Set, []nftables.SetElement) error, in, notIn safeLinks) (err error) {
	for _, batch := range in.beyond(notIn) {
		err = errors.Join(err, change(t.set, batch))
	}
	return err
}

// verify counts the rules and the elements, which finds whatever was flushed or deleted.
func (t *table) verify() error {
	if t.failure != nil {
		return t.failure
	}
	conn, err := nftables.New(nftables.AsLasting())
	if err != nil {
		return err
	}
	defer func() { _ = conn.CloseLasting() }()
	for _, chain := range t.chains() {
		rules, err := conn.GetRules(t.Table, &chain.Chain)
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
	if err == nil && len(elements) != len(t.safe.listed) {
		return fmt.Errorf("set %s had %d links for %d", t.set.Name, len(elements), len(t.safe.listed))
	}
	return err
}
