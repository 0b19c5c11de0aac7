package firewall

import (
	"strings"

	"github.com/google/nftables"
	"github.com/google/nftables/userdata"

	"tallygate/platform/owner"
)

// maxComment is the longest that nft reads back from a saved ruleset.
const maxComment = 127

// signature is the comment on every rule. An owner that nft could not list and read again leaves none.
func signature(self owner.Owner) []byte {
	if self == "" || len(self) > maxComment || strings.ContainsAny(string(self), "\"\n") {
		return nil
	}
	return userdata.AppendString(nil, userdata.TypeComment, string(self))
}

// signer returns the owner of a table that is in the kernel, or "".
func signer(t *nftables.Table) owner.Owner {
	for _, name := range []string{responderChainName, guardChainName} {
		rules := kernelRules(t, name)
		if len(rules) > 0 {
			comment, _ := userdata.GetString(rules[0].UserData, userdata.TypeComment)
			return owner.Owner(comment)
		}
	}
	return ""
}
