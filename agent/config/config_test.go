package config

import (
	"errors"
	"os"
	"path/filepath"
	"reflect"
	"regexp"
	"strings"
	"testing"
	"time"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"

	"tallygate/lab/rig"
)

const sample = `# Zoë's gateway
state_dir: state
spool: {max_size: 1.5 GiB}
collectors:
  active_timeout: 2m
  conntrack:
  capture: {files: [day.pcap, /tmp/night.pcap]}
crane:
  sessions:
    - &first
      id: 010
      name: "façturation"
      servers: [{address: 127.0.0.1, priority: 20}]
    - <<: *first
      id: 2
      name: no
      required: no
`

func mustParse(t *testing.T, text string) *Config {
	t.Helper()
	c, _, err := Parse("/etc/tg/a.yaml", []byte(text))
	rig.Check(t, err)
	return c
}

// wantProblems requires the errors about a file to be these, each given as the start of its line after the file's name.
func wantProblems(t *testing.T, text string, want ...string) {
	t.Helper()
	_, _, err := Parse("a.yaml", []byte(text))
	problems, _ := errors.AsType[Problems](err)
	same := len(problems) == len(want)
	for i := 0; same && i < len(want); i++ {
		same = strings.HasPrefix(problems[i].String(), "a.yaml:"+want[i])
	}
	if !same {
		t.Errorf("for %.200q got\n%v\nwant\n%s", text, err, strings.Join(want, "\n"))
	}
}

func TestValuesDefaultsAndPaths(t *testing.T) {
	c := mustParse(t, sample)
	if c.StateDir != "/etc/tg/state" || c.Spool.MaxSize != 3<<29 || !reflect.DeepEqual(c.Collectors.Capture.Files, []Path{"/etc/tg/day.pcap", "/tmp/night.pcap"}) {
		t.Errorf("got %+v", c)
	}
	if got := c.Collectors; got.ActiveTimeout != 2*time.Minute || got.IdleTimeout != 15*time.Second || got.Conntrack == nil || got.Kernel != nil {
		t.Errorf("got %+v", got)
	}
	first, second := c.CRANE.Sessions[0], c.CRANE.Sessions[1]
	if first.ID != 10 || first.Name != "façturation" || !first.Required || first.AckTimeout != 5*time.Second ||
		second.ID != 2 || second.Name != "no" || second.Required || second.Servers[0].Priority != 20 {
		t.Errorf("got %+v and %+v", first, second)
	}
	if got := c.CRANE.Listen[0].String(); got != "tcp://127.0.0.1:17000" {
		t.Errorf("by default it listens on %s", got)
	}
	for _, empty := range []string{"", "# nothing\n", "---\n", "{}"} {
		if !reflect.DeepEqual(mustParse(t, empty), Default()) {
			t.Errorf("%q does not give the defaults", empty)
		}
	}
}

func TestHoweverTheFileWasSaved(t *testing.T) {
	const asJSON = "{\n\t\"state_dir\":\"state\",\"spool\":{\"max_size\":1610612736},\n\t\"collectors\": {\"active_timeout\": \"120s\", \"conntrack\": {},\n" +
		`"capture": {"files": ["day.pcap", "\/tmp\/night.pcap"]}}, "crane": {"sessions": [` +
		`{"id": 10, "name": "fa\u00e7turation", "servers": [{"address": "127.0.0.1", "priority": 20}]},` +
		`{"id": 2, "name": "no", "required": false, "servers": [{"address": "127.0.0.1", "priority": 20}]}]}}`
	want := mustParse(t, sample)
	for _, saved := range []encoding.Encoding{
		unicode.UTF8, unicode.UTF8BOM,
		unicode.UTF16(unicode.LittleEndian, unicode.UseBOM), unicode.UTF16(unicode.BigEndian, unicode.UseBOM),
		unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM), utf32.UTF32(utf32.LittleEndian, utf32.UseBOM),
	} {
		for _, text := range []string{sample, asJSON, "%YAML 1.2\n---\n" + sample + "...\n"} {
			for _, lineEnd := range []string{"\n", "\r\n", "\r"} {
				data, err := saved.NewEncoder().String(strings.ReplaceAll(text, "\n", lineEnd))
				rig.Check(t, err)
				if got := mustParse(t, data); !reflect.DeepEqual(got, want) {
					t.Errorf("%v with %q gives %+v", saved, lineEnd, got)
				}
			}
		}
	}
	mustParse(t, "# caf\xe9, in Latin-1\nstate_dir: x\n")
}

func TestEveryErrorIsListedWithItsLine(t *testing.T) {
	wantProblems(t, `statedir: x
spool: {max_size: 5 bananas}
max_flows: 7
collectors:
  idle_timeout: 15
  capture: {files: day.pcap}
  kernel: {}
crane:
  listen: ["udp://0.0.0.0", "tls://0.0.0.0"]
  sessions:
    - id: 256
      dialect: xact
      servers:
        - {address: billing.example.net}
        - priority: 1
    - id: 1
      servers: [{address: 192.0.2.1}, {address: 192.0.2.1}]
    - id: 1
      name: other
      disabled_keys: [vlanID]
state_dir: a
state_dir: b
`,
		`1: statedir: unknown key: did you mean "state_dir"?`,
		`2: spool.max_size: "5 bananas" is not a size`,
		`3: max_flows: unknown key: it belongs at collectors.max_flows`,
		`5: collectors.idle_timeout: 15 needs a unit: did you mean 15s?`,
		`6: collectors.capture.files: must be a list`,
		`7: collectors.kernel.interfaces: needs at least one interface`,
		`8: crane.tls: is required for a tls address`,
		`9: crane.listen[0]: udp cannot be used here`,
		`11: crane.sessions[0].id: "256" is not a whole number from 0 to 255`,
		`12: crane.sessions[0].dialect: `,
		`14: crane.sessions[0].servers[0].address: "billing.example.net" is not an IP address`,
		`15: crane.sessions[0].servers[1].address: is required`,
		`17: crane.sessions[1].servers[1]: 192.0.2.1 is listed twice`,
		`18: crane.sessions[2].servers: needs at least one server`,
		`18: crane.sessions[2].id: 1 is already used on line 16`,
		`20: crane.sessions[2].disabled_keys[0]: `,
		`22: state_dir: is given twice; the first is on line 21`,
	)
}

func TestFilesThatAreNotAConfiguration(t *testing.T) {
	laughs := "crane:\n  sessions:\n  - &a {id: 1, disabled_keys: [" + strings.Repeat("pcn,", 3000) + "pcn], servers: [{address: 127.0.0.1}]}\n" + strings.Repeat("  - *a\n", 3000)
	for text, want := range map[string]string{
		"spool:\n\tmax_size: 1GiB\n":                "2: a tab in the indentation",
		"spool:\n\u00a0\u00a0max_size: 1GiB\n":      "2: a no-break space",
		"state_dir:\u00a0x\n":                       "1: a no-break space beside",
		"{\n// why\n}":                              "2: a comment starts with #",
		"```yaml\n{}\n```\n":                        "1: a Markdown fence",
		strings.Repeat("a:\n  - b: c\n", maxKeys+1): "20001: a mapping has more than 10000 keys",
		"state_dir: caf\xe9\n":                      "1: state_dir: \"caf\uFFFD\" is not UTF-8",
		"state_dir: “a”\n":                          "1: state_dir: \"“a”\" has typographic quotes",
		"state_dir:\n":                              "1: state_dir: has no value",
		"state_dir: a\nspool: {max_size: 1\n":       "2: not valid YAML",
		"state_dir: a\n---\nstate_dir: b\n":         "3: a second YAML document",
		"- a\n":                                     "1: must be a mapping",
		"\x7fELF\x02\x01\x01":                       "1: a control character",
		"spool: *x\n":                               "1: spool: there is no anchor",
		"spool: &x {<<: *x}\n":                      "1: spool: must be a mapping",
		"spool: {max_size: 1}\n":                    "1: spool.max_size: 1B is out of range: use 4KiB to 16TiB",
		"\"\\e[31m\": 1\n":                          `1: "\x1b[31m": unknown key`,
		"a: " + strings.Repeat("[", 5000):           "1: lists and mappings nest more than",
		strings.Repeat("#", maxFileSize+1):          "1: the file is larger than 8MiB",
		"collectors: {kernel: {interfaces: [a/b]}}": "1: collectors.kernel.interfaces[0]: ",
	} {
		wantProblems(t, text, want)
	}
	if _, _, err := Parse("a.yaml", []byte(laughs)); err == nil || !strings.Contains(err.Error(), "aliases repeat") {
		t.Errorf("a file that expands without bound gives: %.300v", err)
	}
}

func TestLongListIsNotALargeMapping(t *testing.T) {
	for _, list := range []string{
		"\n" + strings.Repeat("- a: b\n", maxKeys+1),
		"\n" + strings.Repeat("  - {a: b}\n", maxKeys+1),
		"[\n" + strings.Repeat("  {\n    \"a\": 1\n  },\n", maxKeys+1) + "  {}]",
		"[" + strings.Repeat("{\n    a: 1\n  }, ", maxKeys+1) + "{}]",
	} {
		wantProblems(t, "list: "+list, "1: list: unknown key")
	}
}

func TestWarnings(t *testing.T) {
	for text, want := range map[string]string{
		"collectors: {conntrack: {}}":                                   "no record is stored",
		"crane: {sessions: [{id: 1, servers: [{address: 192.0.2.1}]}]}": "listens only on loopback",
	} {
		if _, warnings, err := Parse("a.yaml", []byte(text)); err != nil || !strings.Contains(warnings.Error(), want) {
			t.Errorf("%s gives %v, %v", text, warnings, err)
		}
	}
}

func TestShippedFilesAreValidAndTheReferenceHasEveryKey(t *testing.T) {
	files, _ := filepath.Glob(filepath.Join(rig.Root(t), "configs", "*.yaml"))
	installed := t.TempDir() // where the secret is, which we do not ship
	rig.Check(t, os.WriteFile(filepath.Join(installed, "radius.secret"), []byte("secret\n"), 0o600))
	for _, file := range files {
		text, err := os.ReadFile(file)
		rig.Check(t, err)
		if _, warnings, err := Parse(filepath.Join(installed, filepath.Base(file)), text); err != nil || len(warnings) > 0 {
			t.Errorf("%v %v", err, warnings)
		}
	}
	reference, err := os.ReadFile(filepath.Join(rig.Root(t), "configs", "reference.yaml"))
	rig.Check(t, err)
	var visit func(section reflect.Type)
	visit = func(section reflect.Type) {
		switch section.Kind() {
		case reflect.Pointer, reflect.Slice, reflect.Map:
			visit(section.Elem())
		case reflect.Struct:
			keys, fields := keysOf(section)
			for i, key := range keys {
				if !regexp.MustCompile(`\b` + key + `:`).Match(reference) {
					t.Errorf("reference.yaml lacks %s of %s", key, section.Name())
				}
				visit(section.FieldByIndex(fields[i]).Type)
			}
		default:
		}
	}
	visit(reflect.TypeFor[Config]())
}
