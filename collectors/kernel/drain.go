package kernel

import (
	"tallygate/collectors"
	"tallygate/platform/datapath"
)

// Drain commits what the tables hold once the programs count no more. It uses the Store, the Log and
// the IdleTimeout. userName is as in Options.
func Drain(options collectors.Options, tables *datapath.FlowTables, userName func(handle uint32) string) error {
	biller, err := newBiller(options.Store)
	if err != nil {
		return err
	}
	biller.names = userName
	err = biller.passOverDoubtful(tables, options.Log)
	if err != nil {
		return err
	}
	if err := tables.Swap(); err != nil {
		return err
	}
	return biller.finish(tables, options.IdleTimeout)
}
