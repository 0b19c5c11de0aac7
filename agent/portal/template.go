package portal

import (
	"errors"
	"fmt"
	"net/netip"
	"net/url"
	"strings"
)

const (
	// maxTemplate bounds a redirect's URL before it is filled in.
	maxTemplate = 2048
	// maxLocation is the longest request line that common web servers take.
	maxLocation = 8000
)

// Target is where a subscriber is sent.
type Target struct {
	// Template is a URL, in which $IP, $MAC and $URL stand for the client's address, the MAC
	// below and the URL that was asked for.
	Template string
	MAC      string
}

// CheckTemplate returns why a text cannot be a Target's Template, or nil.
func CheckTemplate(template string) error {
	if len(template) > maxTemplate {
		return fmt.Errorf("the redirect URL is %d octets long, and the limit is %d", len(template), maxTemplate)
	}
	if strings.ContainsFunc(template, func(r rune) bool { return r <= ' ' || r > '~' }) {
		return fmt.Errorf("the redirect URL %q has a space or a character that must be percent-encoded", template)
	}
	parsed, err := url.Parse(template)
	if err != nil {
		return fmt.Errorf("the redirect URL %q: %w", template, errors.Unwrap(err))
	}
	if parsed.Scheme != "http" && parsed.Scheme != "https" || parsed.Hostname() == "" {
		return fmt.Errorf("the redirect URL %q must start with http:// or https:// and a host", template)
	}
	if strings.Contains(parsed.Host+parsed.User.String(), "$") {
		return fmt.Errorf("the redirect URL %q may have $IP, $MAC and $URL only after its host", template)
	}
	return nil
}

// expand fills in a valid template. A URL that would make the result too long is left out.
func (t Target) expand(client netip.Addr, asked string) string {
	fill := func(asked string) string {
		return strings.NewReplacer("$IP", escape(client.String()), "$MAC", escape(t.MAC), "$URL", asked).Replace(t.Template)
	}
	without, escaped := fill(""), escape(asked)
	if len(without)+strings.Count(t.Template, "$URL")*len(escaped) > maxLocation {
		return without
	}
	return fill(escaped)
}

// escape makes text safe in a path as in a query.
func escape(text string) string { return strings.ReplaceAll(url.QueryEscape(text), "+", "%20") }
