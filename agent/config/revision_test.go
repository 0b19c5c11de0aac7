package config

import (
	"errors"
	"os"
	"path/filepath"
	"reflect"
	"regexp"
	"slices"
	"strings"
	"testing"

	"tallygate/lab/rig"
)

const granting = `# the token is hunter2
state_dir: state
subscribers: {interfaces: [lan0]}
radius: {servers: [{address: 192.0.2.30, secret_file: a.secret}, {address: 192.0.2.31, secret_file: b.secret}]}
forecast: {capacity: 1Gbit, command: {run: [./scale, --key, hunter2]}}
hooks: {kea: {lease_files: [leases]}}
`

// localFile writes a configuration, and the files that granting names.
func localFile(t testing.TB, dir, text string) *Revision {
	t.Helper()
	for name, content := range map[string]string{"a.yaml": text, "a.secret": "hunter2", "b.secret": "hunter2"} {
		rig.Check(t, os.WriteFile(filepath.Join(dir, name), []byte(content), 0o600))
	}
	local, err := LoadFile(filepath.Join(dir, "a.yaml"))
	rig.Check(t, err)
	return local
}

func TestDocumentMeansTheSameAndHoldsNoSecret(t *testing.T) {
	reference, err := os.ReadFile(filepath.Join(rig.Root(t), "configs", "reference.yaml"))
	rig.Check(t, err)
	odd := `crane: {listen: , sessions: [{id: 0x10, name: "null", description: "a\"b\\c\n<é😀> # \t", servers: [{address: "::1"}]}]}`
	for _, text := range []string{"", sample, granting, odd, string(reference)} {
		dir := t.TempDir()
		rig.Check(t, os.WriteFile(filepath.Join(dir, "radius.secret"), []byte("hunter2"), 0o600))
		local := localFile(t, dir, text)
		again, err := local.Propose(local.Document, Author{})
		rig.Check(t, err)
		if changed := local.Differences(again); len(changed) > 0 || string(again.Document) != string(local.Document) || again.ETag() == local.ETag() {
			t.Errorf("%s differs in %v", local.Document, changed)
		}
		if strings.Contains(string(local.Document), "hunter2") {
			t.Errorf("a secret is in %s", local.Document)
		}
	}
}

func TestTheAPIGetsOnlyWhatTheFileGrants(t *testing.T) {
	local := localFile(t, t.TempDir(), granting)
	const (
		subscribers = "subscribers: {interfaces: [lan0]}\n"
		path        = ": the API may only name a path"
		command     = "forecast.command.run: the API may only give the command"
		secret      = ": secrets would go to a server"
	)
	for text, want := range map[string]string{
		"state_dir: /tmp":                                                      "state_dir" + path,
		"control: {socket: a.secret}":                                          "control.socket" + path,
		"collectors: {capture: {files: [a.secret]}}":                           "collectors.capture.files[0]" + path,
		"api: {clients: [{name: a, token_file: a.secret}]}":                    "api.clients[0].token_file" + path,
		"policies: {a: {credit: prepaid, prepaid: {password_file: a.secret}}}": "policies.a.prepaid.password_file" + path,
		subscribers + "hooks: {dnsmasq: {}}":                                   "hooks.dnsmasq.lease_files[0]" + path,
		subscribers + "hooks: {dnsmasq: {lease_files: [leases]}}":              "hooks.dnsmasq.lease_files[0]" + path,

		"forecast: {capacity: 1Gbit, command: {run: [./other, --key, hunter2]}}":    command,
		"forecast: {capacity: 1Gbit, command: {run: [./scale, --key, other]}}":      command,
		"forecast: {capacity: 1Gbit, command: {run: [./scale]}}":                    command,
		"forecast: {capacity: 1Gbit, command: {run: [./scale, --key, hunter2, x]}}": command,

		"radius: {servers: [{address: 192.0.2.99, secret_file: a.secret}]}":                                    "radius.servers[0].address" + secret,
		"radius: {servers: [{address: 192.0.2.31, secret_file: a.secret}]}":                                    "radius.servers[0].address" + secret,
		"radius: {servers: [{address: 192.0.2.30, accounting: 192.0.2.99, secret_file: a.secret}]}":            "radius.servers[0].accounting" + secret,
		"api: {may_redirect_secrets: true}\nradius: {servers: [{address: 192.0.2.99, secret_file: a.secret}]}": "radius.servers[0].address" + secret,
	} {
		if _, err := local.Propose([]byte(text), Author{}); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s gives %v, want %s", text, err, want)
		}
	}
	lenient := localFile(t, t.TempDir(), granting+"api: {may_redirect_secrets: true}")
	moved, err := lenient.Propose([]byte("radius: {servers: [{address: 192.0.2.99, secret_file: a.secret}]}"), Author{})
	if rig.Check(t, err); moved.StateDir != lenient.StateDir {
		t.Errorf("state_dir is %s", moved.StateDir)
	}
}

func TestARefusalDoesNotTellWhetherAFileExists(t *testing.T) {
	local := localFile(t, t.TempDir(), granting)
	for _, text := range []string{
		"api: {clients: [{name: a, token_file: FILE}]}",
		`api: {listen: ["https://127.0.0.1"], tls: {certificate: FILE, key: FILE, ca: FILE}}`,
		`ipfix: {collectors: [{address: "tls://192.0.2.1", tls: {ca: FILE}}]}`,
		"subscribers: {interfaces: [lan0], static: [{id: a, addresses: [192.0.2.1], password_file: FILE}]}",
		"radius: {servers: [{address: 192.0.2.30, secret_file: FILE}]}",
	} {
		var answers []string
		for _, file := range []string{"a.yaml", "absent", "."} {
			refused, err := local.Propose([]byte(strings.ReplaceAll(text, "FILE", file)), Author{})
			problems, _ := errors.AsType[Problems](err)
			answers = append(answers, problems.Error()+refused.Warnings.Error())
		}
		if len(slices.Compact(answers)) != 1 || !strings.Contains(answers[0], errForeignPath.Error()) {
			t.Errorf("%s gives %q", text, answers)
		}
	}
}

// The grants go by type, so a key must not name a file or a program as plain text.
func TestKeysThatNameFilesOrCommandsHaveTheirTypes(t *testing.T) {
	local := regexp.MustCompile(`(^|_)(files?|dir|path|socket|run|command|script|exec|program|certificate|ca)$`)
	var visit func(reflect.Type, string)
	visit = func(of reflect.Type, name string) {
		switch {
		case of == reflect.TypeFor[Path](), of == reflect.TypeFor[Command]():
		case slices.Contains([]reflect.Kind{reflect.Pointer, reflect.Slice, reflect.Map}, of.Kind()):
			visit(of.Elem(), name)
		case of.Kind() == reflect.String && local.MatchString(name):
			t.Errorf("%s is neither a Path nor a Command", name)
		default:
			for _, key := range Keys(Defaults(of)) {
				visit(key.Field.Type, key.Name)
			}
		}
	}
	visit(reflect.TypeFor[Config](), "")
}

func TestDifferences(t *testing.T) {
	dir := t.TempDir()
	before := localFile(t, dir, granting)
	expect := func(after *Revision, want ...string) {
		t.Helper()
		if got := before.Differences(after); !slices.Equal(got, want) {
			t.Errorf("got %q, want %q", got, want)
		}
	}
	expect(localFile(t, dir, granting+"spool: {max_size: 1024MiB}"))
	expect(localFile(t, dir, granting+"collectors: {idle_timeout: 1s, conntrack: {}}"), "collectors.idle_timeout", "collectors.conntrack")
	expect(localFile(t, dir, strings.Replace(granting, "--key", "--token", 1)), "forecast.command.run")
	localFile(t, dir, granting)
	for _, name := range []string{"b.secret", "leases"} {
		rig.Check(t, os.WriteFile(filepath.Join(dir, name), []byte("hunter3"), 0o600))
	}
	rotated, err := LoadFile(before.File)
	rig.Check(t, err)
	expect(rotated, "radius.servers")
}

func TestADamagedStoredConfigurationIsNotPassedOver(t *testing.T) {
	local := localFile(t, t.TempDir(), "state_dir: .")
	for content, want := range map[string]string{`{"version": 1, "conf`: "is damaged", `{"version": 2}`: "another release"} {
		rig.Check(t, os.WriteFile(local.StoredPath(), []byte(content), 0o600))
		if _, err := LoadInForce(local.File); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s gives %v", content, err)
		}
	}
}
