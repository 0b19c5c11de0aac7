// Package config reads and checks the configuration file. It is the only package that knows
// the file; the agent turns the result into each component's options.
//
// A section is a struct with yaml tags. It may have a defaults method, called before it is
// decoded, and a check method, called afterwards. A pointer section is nil unless it is present.
package config

import (
	"tallygate/platform/datapath"
	"tallygate/spool"
)

// The default places.
const (
	DefaultFile   = "/etc/tallygate/tallygate.yaml"
	DefaultSocket = "/run/tallygate/control.sock"
)

// Config is the whole file.
type Config struct {
	StateDir   Path       `yaml:"state_dir"`
	Control    Control    `yaml:"control"`
	API        *API       `yaml:"api"`
	Spool      Spool      `yaml:"spool"`
	Datapath   Datapath   `yaml:"datapath"`
	Collectors Collectors `yaml:"collectors"`
	CRANE      *CRANE     `yaml:"crane"`
	IPFIX      *IPFIX     `yaml:"ipfix"`
	Diameter   *Diameter  `yaml:"diameter"`
	PCN        *PCN       `yaml:"pcn"`
	Gy         *Gy        `yaml:"gy"`
	Forecast   *Forecast  `yaml:"forecast"`
	RADIUS     *RADIUS    `yaml:"radius"`

	Subscribers  *Subscribers           `yaml:"subscribers"`
	Policies     map[string]Policy      `yaml:"policies"`
	CategoryMaps map[string]CategoryMap `yaml:"category_maps"`
	Filters      map[string]Filter      `yaml:"filters"`
	Hooks        Hooks                  `yaml:"hooks"`
}

func (c *Config) defaults() {
	c.StateDir = "/var/lib/tallygate"
	c.Spool.MaxSize = 1 << 30
	c.Datapath = Datapath{PinDir: "/sys/fs/bpf/tallygate", Attach: datapath.Auto}
	c.Collectors.defaults()
}

func (c *Config) check(at place) {
	c.checkPCN(at.key("pcn"))
	c.checkSubscribers(at)
	c.checkHooks(at)
	c.checkRADIUSPolicies(at)
	c.checkGy(at)
	c.Forecast.checkAgainst(at.key("forecast"), c)
	if c.Collectors.enabled() && !c.Exports() {
		at.key("collectors").warnf("a collector is on but there is no exporter, so no record is stored: add a crane or ipfix section")
	}
}

// Exports reports whether anything takes records from the spool.
func (c *Config) Exports() bool { return c.CRANE != nil || c.IPFIX != nil }

// Control is the socket on which commands reach the agent.
type Control struct {
	// Socket is empty unless the file names one. The agent then tries DefaultSocket, and runs without if it must.
	Socket Path `yaml:"socket"`
}

// maxSocketPath is the kernel's limit.
const maxSocketPath = 107

func (c *Control) check(at place) {
	if len(c.Socket) > maxSocketPath {
		at.key("socket").errorf("%q is %d bytes long, and a socket's path may have %d", c.Socket, len(c.Socket), maxSocketPath)
	}
}

// Spool is the durable queue.
type Spool struct {
	MaxSize Size `yaml:"max_size"`
}

func (s *Spool) check(at place) {
	within(at.key("max_size"), s.MaxSize, spool.MinSize, 16<<40)
}

// Datapath is where and how the eBPF programs stay in the kernel.
type Datapath struct {
	PinDir Path            `yaml:"pin_dir"`
	Attach datapath.Method `yaml:"attach"`
}

func (d *Datapath) check(at place) {
	oneOf(at.key("attach"), d.Attach, datapath.Auto, datapath.TCX, datapath.Clsact)
}

// Default returns the configuration of an empty file.
func Default() *Config {
	var c Config
	c.defaults()
	return &c
}

// Parse is ParseFile for the settings alone.
func Parse(path string, data []byte) (c *Config, warnings Problems, err error) {
	parsed, err := ParseFile(path, data)
	return parsed.Config, parsed.Warnings, err
}
