package main

import (
	"encoding/json"
	"os"
	"path/filepath"
	"strings"

	"tallygate/lab/campaign/audit"
	"tallygate/lab/daemon"
	"tallygate/lab/rig"
)

// bug is a change to one file of the product.
type bug struct{ file, sound, broken string }

// bugs has one that breaks each rule.
var bugs = map[audit.Rule]bug{
	// A new process clears the table that it adopts, unread.
	audit.BilledOnce: {
		"collectors/kernel/biller.go", "if table.Generation != b.checkpoint.Generation {",
		"if b.gaps.Add(1) > 1 && table.Generation != b.checkpoint.Generation {",
	},
	// The packet that crosses the end of a grant passes.
	audit.WithinGrant: {"agent/subscriber/grant.go", "from+min(n, maxOctets)", "from+min(n+1500, maxOctets)"},
	// A session that ends drops the update that it has out, with its usage.
	audit.ReportedAsDelivered: {"agent/subscriber/closing.go", "case pending == nil:", "case pending == nil, pending.Kind == Update:"},
	// A final report is tried only once, and not by the next process.
	audit.SessionsClosed: {"agent/subscriber/closing.go", "case c.first == nil:", "case delivery.Repeated:\n\t\tdelivery.Done()\n\tcase c.first == nil:"},
}

// buildAgent returns the binary to test. A bug is planted by an overlay, so no source file changes.
func (w *world) buildAgent() string {
	if w.plant == 0 {
		return daemon.Binary(w.t)
	}
	planted, known := bugs[w.plant]
	if !known {
		w.t.Fatalf("there is no rule %d", int(w.plant))
	}
	root := rig.Root(w.t)
	path := filepath.Join(root, planted.file)
	source, err := os.ReadFile(path)
	w.must(err)
	if strings.Count(string(source), planted.sound) != 1 {
		w.t.Fatalf("%s no longer has %q once: bring plant.go up to date", planted.file, planted.sound)
	}
	changed := w.site.Write("planted.go", []byte(strings.Replace(string(source), planted.sound, planted.broken, 1)))
	overlay, err := json.Marshal(struct{ Replace map[string]string }{map[string]string{path: changed}})
	w.must(err)
	binary := w.site.Path("planted")
	w.must(daemon.Build(root, binary, "-ldflags=-s -w", "-overlay", w.site.Write("overlay.json", overlay)))
	return binary
}
