package config

import (
	"slices"
	"time"

	"tallygate/exporter/ipfix"
	"tallygate/platform/transport"
)

const maxIPFIXCollectors = 64

// IPFIX sends the records to flow collectors.
type IPFIX struct {
	EnterpriseNumber uint32           `yaml:"enterprise_number"`
	Collectors       []IPFIXCollector `yaml:"collectors"`
}

func (x *IPFIX) defaults() { x.EnterpriseNumber = ipfix.Defaults(transport.Endpoint{}).Enterprise }

func (x *IPFIX) check(at place) {
	within(at.key("enterprise_number"), x.EnterpriseNumber, 1, 1<<32-1)
	list := at.key("collectors")
	requireItems(list, x.Collectors, "collector")
	limitItems(list, x.Collectors, maxIPFIXCollectors)
	addresses := unique[transport.Endpoint]{}
	for i, collector := range x.Collectors {
		if addressAt := list.index(i).key("address"); !addressAt.failed() {
			addresses.add(addressAt, collector.Address.Endpoint)
		}
	}
}

// Uses reports whether a collector is reached over a transport.
func (x *IPFIX) Uses(scheme transport.Scheme) bool {
	return x != nil && slices.ContainsFunc(x.Collectors, func(c IPFIXCollector) bool { return c.Address.Scheme == scheme })
}

// IPFIXAddress is where a collector listens.
type IPFIXAddress struct{ transport.Endpoint }

// UnmarshalText implements encoding.TextUnmarshaler.
func (a *IPFIXAddress) UnmarshalText(text []byte) (err error) {
	a.Endpoint, err = parseTLSEndpoint(text, ipfix.DefaultPort, ipfix.DefaultTLSPort, transport.UDP, transport.TCP, transport.TLS, transport.SCTP)
	return err
}

// IPFIXCollector is one destination of all the records.
type IPFIXCollector struct {
	Address           IPFIXAddress  `yaml:"address"`
	Required          bool          `yaml:"required"`
	ObservationDomain *uint32       `yaml:"observation_domain"`
	MessageSize       Size          `yaml:"message_size"`
	Rate              Rate          `yaml:"rate"`
	TemplateInterval  time.Duration `yaml:"template_interval"`
	TemplateMessages  int           `yaml:"template_messages"`
	ReconnectMin      time.Duration `yaml:"reconnect_min"`
	ReconnectMax      time.Duration `yaml:"reconnect_max"`
	TLS               *TLS          `yaml:"tls"`
}

func (c *IPFIXCollector) defaults() {
	usual := ipfix.Defaults(transport.Endpoint{})
	c.TemplateInterval, c.TemplateMessages = usual.TemplateInterval, usual.TemplateMessages
	c.ReconnectMin, c.ReconnectMax = usual.ReconnectMin, usual.ReconnectMax
}

func (c *IPFIXCollector) check(at place) {
	at.require("address")
	c.fillDependentDefaults(at)
	within(at.key("message_size"), c.MessageSize, ipfix.MinMessageSize, ipfix.MaxMessageSize)
	if at.key("rate").given() {
		within(at.key("rate"), c.Rate, 10e3, 100e9)
	}
	within(at.key("template_interval"), c.TemplateInterval, time.Second, 24*time.Hour)
	within(at.key("template_messages"), c.TemplateMessages, 1, 1_000_000)
	within(at.key("reconnect_min"), c.ReconnectMin, 10*time.Millisecond, time.Hour)
	if !at.key("reconnect_min").failed() {
		within(at.key("reconnect_max"), c.ReconnectMax, c.ReconnectMin, time.Hour)
	}
	if !at.key("address").failed() {
		c.checkTransport(at)
	}
}

func (c *IPFIXCollector) fillDependentDefaults(at place) {
	usual := ipfix.Defaults(c.Address.Endpoint)
	if !at.key("message_size").given() {
		c.MessageSize = Size(usual.MessageSize)
	}
	if !at.key("rate").given() {
		c.Rate = Rate(usual.Rate)
	}
	if !at.key("reconnect_max").given() {
		c.ReconnectMax = max(c.ReconnectMax, c.ReconnectMin)
	}
}

func (c *IPFIXCollector) checkTransport(at place) {
	if c.Address.Port == 0 {
		at.key("address").errorf("no collector listens on port 0")
	}
	if c.Address.Scheme == transport.TLS {
		c.TLS.checkClient(at.key("tls"))
	} else if c.TLS != nil {
		at.key("tls").errorf("needs a tls:// address: %s would get the records unencrypted", c.Address)
	}
	for _, key := range []string{"template_interval", "template_messages"} {
		if c.Address.Scheme != transport.UDP && at.key(key).given() {
			at.key(key).warnf("has no effect: only udp repeats its templates")
		}
	}
}
