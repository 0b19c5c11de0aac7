package prepaid

import (
	"slices"

	codec "layeh.com/radius"
	"layeh.com/radius/rfc2865"
	"layeh.com/radius/rfc2866"
	"layeh.com/radius/rfc2869"
	"layeh.com/radius/rfc3162"
	"layeh.com/radius/rfc3576"
	"layeh.com/radius/rfc4849"
)

// command is a Disconnect or CoA request whose every attribute is understood, as RFC 5176 section 2.3 demands.
type command struct {
	selector
	authorization
	disconnect, authorizeOnly bool
	// otherNAS is the attributes that do not name this gateway as it is now. A stay may have begun under them.
	otherNAS codec.Attributes
}

// The attributes that a request may have beside those that identify a session.
var (
	nasIdentity  = []codec.Type{rfc2865.NASIdentifier_Type, rfc2865.NASIPAddress_Type, rfc3162.NASIPv6Address_Type}
	inAnyRequest = []codec.Type{rfc2869.MessageAuthenticator_Type, rfc2869.EventTimestamp_Type, rfc2865.ProxyState_Type, rfc2865.State_Type}
	inDisconnect = []codec.Type{rfc2865.ReplyMessage_Type, rfc2865.Class_Type, rfc2866.AcctTerminateCause_Type}
	inCoA        = []codec.Type{
		rfc2865.ReplyMessage_Type, rfc2865.Class_Type, rfc2865.FilterID_Type, rfc4849.NASFilterRule_Type, ascendDataFilter,
		rfc2865.SessionTimeout_Type, rfc2865.IdleTimeout_Type, rfc2869.AcctInterimInterval_Type,
	}
)

func (o *Options) readCommand(request *codec.Packet) (c *command, refused *nak) {
	if !o.DynamicAuthorization {
		return nil, nakf(rfc3576.ErrorCause_Value_UnsupportedExtension, "the configuration has no radius.coa section")
	}
	c = &command{disconnect: request.Code == codec.CodeDisconnectRequest}
	if _, given := request.Lookup(rfc2865.ServiceType_Type); given && !c.disconnect {
		if c.authorizeOnly = rfc2865.ServiceType_Get(request) == rfc3576.ServiceType_Value_AuthorizeOnly; !c.authorizeOnly {
			return nil, nakf(rfc3576.ErrorCause_Value_UnsupportedService, "the only Service-Type is Authorize-Only")
		}
	}
	for _, attribute := range request.Attributes {
		if refused := c.take(o, attribute); refused != nil {
			return nil, refused
		}
	}
	var err error
	if c.authorization, err = o.readAuthorization(request.Attributes); err != nil {
		return nil, nakf(invalidAttributeValue, "%v", err)
	}
	switch {
	case !c.sufficient() && c.otherNAS != nil:
		return nil, c.wrongNAS()
	case !c.sufficient():
		return nil, nakf(rfc3576.ErrorCause_Value_MissingAttribute, "nothing in it identifies a session")
	case c.authorizeOnly && c.state == nil:
		return nil, nakf(rfc3576.ErrorCause_Value_MissingAttribute, "Authorize-Only needs a State")
	default:
		return c, nil
	}
}

func (c *command) wrongNAS() *nak {
	return nakf(rfc3576.ErrorCause_Value_NASIdentificationMismatch, "attribute %d names another gateway", c.otherNAS[0].Type)
}

// invalidAttributeValue is new in RFC 5176.
const invalidAttributeValue rfc3576.ErrorCause = 407

func (c *command) take(o *Options, attribute *codec.AVP) *nak {
	if identifies, valid := c.selector.take(attribute, codec.Type(o.ServiceKey)); identifies {
		if !valid {
			return nakf(invalidAttributeValue, "attribute %d is malformed, or has two values", attribute.Type)
		}
		return nil
	}
	if slices.Contains(nasIdentity, attribute.Type) {
		if !o.NAS.is(attribute) {
			c.otherNAS = append(c.otherNAS, attribute)
		}
		return nil
	}
	if q, _ := o.Numbering.readPPAQ(codec.Attributes{attribute}); q != nil && q.id != nil && !q.volume.given && !q.duration.given {
		c.quotaID = q.id
		return nil
	}
	if !c.allows(attribute) {
		return nakf(rfc3576.ErrorCause_Value_UnsupportedAttribute, "attribute %d is not supported in this request", attribute.Type)
	}
	return nil
}

func (c *command) allows(attribute *codec.AVP) bool {
	switch vendor, content := vendorOf(attribute); {
	case slices.Contains(inAnyRequest, attribute.Type):
		return true
	case c.disconnect:
		return slices.Contains(inDisconnect, attribute.Type)
	case c.authorizeOnly:
		return attribute.Type == rfc2865.ServiceType_Type
	case vendor == ascendVendor:
		for kind := range tlvs(content) {
			if kind != ascendDataFilter {
				return false
			}
		}
		return true
	default:
		return slices.Contains(inCoA, attribute.Type)
	}
}
