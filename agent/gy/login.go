package gy

import (
	"strings"

	"tallygate/agent/subscriber"
)

// Login implements subscriber.Protocol. An OCS may go by any Subscription-Id or by User-Name, and most go by the first.
func (c *Client) Login(s *subscriber.Subscriber) subscriber.Login {
	var names []string
	for _, id := range c.SubscriptionIDs {
		name := id.Origin.of(s)
		if name != "" {
			names = append(names, name)
		}
	}
	if names == nil {
		names = []string{s.ID}
	}
	names = append(names, s.User)
	return subscriber.Login{Account: names[0], Aliases: strings.Join(names[1:], "\n")}
}
