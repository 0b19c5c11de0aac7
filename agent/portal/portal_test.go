package portal

import (
	"bufio"
	"context"
	"io"
	"log/slog"
	"net"
	"net/http"
	"net/netip"
	"net/url"
	"path/filepath"
	"strings"
	"testing"

	"tallygate/lab/rig"
	"tallygate/lab/topology"
	"tallygate/platform/alarm"
	"tallygate/platform/datapath"
	"tallygate/platform/firewall"
	"tallygate/platform/links"
)

var target = Target{Template: "https://portal.example/pay/$MAC?ip=$IP&url=$URL", MAC: "02:00:00:00:00:01"}

func listen(t *testing.T, lookup func(netip.Addr) (Target, bool)) *Portal {
	p, err := Listen(Options{Lookup: lookup, Log: slog.New(slog.NewTextHandler(t.Output(), nil))})
	rig.Check(t, err)
	ctx, cancel := context.WithCancel(t.Context())
	ended := make(chan error)
	go func() { ended <- p.Run(ctx) }()
	t.Cleanup(func() {
		cancel()
		rig.Check(t, <-ended)
	})
	return p
}

func dial(t *testing.T, p *Portal) net.Conn {
	conn, err := net.DialTCP("tcp", nil, &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1), Port: int(p.Port())})
	rig.Check(t, err)
	t.Cleanup(func() { _ = conn.Close() })
	return conn
}

// answer is a response, or status 0 for none.
type answer struct {
	status   int
	location string
}

func ask(t *testing.T, p *Portal, request string) answer {
	conn := dial(t, p)
	_, _ = io.WriteString(conn, request) // the server may stop reading
	response, err := http.ReadResponse(bufio.NewReader(conn), nil)
	if err != nil {
		return answer{}
	}
	defer response.Body.Close()
	if response.StatusCode == http.StatusFound && (!response.Close || response.Header.Get("Cache-Control") != "no-store") {
		t.Errorf("the answer or its connection may be kept: %v", response.Header)
	}
	return answer{response.StatusCode, response.Header.Get("Location")}
}

func TestAnswers(t *testing.T) {
	p := listen(t, func(netip.Addr) (Target, bool) { return target, true })
	const base = "https://portal.example/pay/02%3A00%3A00%3A00%3A00%3A01?ip=127.0.0.1&url="
	for request, want := range map[string]answer{
		"GET /a?b=$IP&c=%0d%0a HTTP/1.1\r\nHost: news.example":      {302, base + "http%3A%2F%2Fnews.example%2Fa%3Fb%3D%24IP%26c%3D%250d%250a"},
		"POST http://news.example/x HTTP/1.1\r\nHost: news.example": {302, base + "http%3A%2F%2Fnews.example%2Fx"},
		"GET / HTTP/1.0": {302, base},
		"GET /" + strings.Repeat("/", 3000) + " HTTP/1.1\r\nHost: a":          {302, base},
		"GET / HTTP/1.1\r\nHost: a\r\nCookie: " + strings.Repeat("x", 40<<10): {431, ""},
		"\x16\x03\x01": {400, ""},
	} {
		if got := ask(t, p, request+"\r\n\r\n"); got != want {
			t.Errorf("%.40q got %v, want %v", request, got, want)
		}
	}
	for _, found := range []bool{false, true} {
		p := listen(t, func(netip.Addr) (Target, bool) { return Target{Template: "javascript:alert(1)"}, found })
		if got := ask(t, p, "GET / HTTP/1.0\r\n\r\n"); got != (answer{status: 503}) {
			t.Errorf("with no good target: %v", got)
		}
	}
}

func TestConnectionsAreBounded(t *testing.T) {
	p := listen(t, func(netip.Addr) (Target, bool) { return target, true })
	const request = "GET / HTTP/1.0\r\n\r\n"
	for range 2 * maxClientConnections {
		rig.Eventually(t, "an ended connection makes room", func() bool { return ask(t, p, request).status == 302 })
	}
	for range maxClientConnections {
		dial(t, p)
	}
	rig.Eventually(t, "silent connections use up a client's share", func() bool {
		dial(t, p) // in place of one that came while an ended connection still counted
		return ask(t, p, request).status == 0
	})
}

func TestBadTemplates(t *testing.T) {
	for _, template := range []string{
		"", "portal.example", "sip:pay@example.net", "http://", "http://a/ b", "http://a/\r\nSet-Cookie:x", "http://a/%zz",
		"http://$URL", "http://$URL@a/", "http://a/" + strings.Repeat("x", maxTemplate),
	} {
		if CheckTemplate(template) == nil {
			t.Errorf("took %q", template)
		}
	}
}

// Whatever a subscriber asks for stays one value, and cannot change where the redirect leads.
func FuzzExpand(f *testing.F) {
	f.Add(target.Template, target.MAC, "http://a/?b=c&d#e $MAC\r\n")
	f.Fuzz(func(t *testing.T, template, mac, asked string) {
		client := netip.MustParseAddr("2001:db8::1")
		got, err := url.Parse(Target{Template: "http://portal.example/?url=$URL"}.expand(client, asked))
		if err != nil || len(got.Query()) != 1 || got.Query().Get("url") != asked && len(asked) < maxLocation/4 {
			t.Fatalf("%q became %v, %v", asked, got, err)
		}
		if CheckTemplate(template) != nil {
			return
		}
		location := Target{template, mac}.expand(client, asked)
		want, _ := url.Parse(template)
		if got, err := url.Parse(location); err != nil || got.Host != want.Host || strings.ContainsAny(location, " \r\n\x00") {
			t.Errorf("%q became %q, %v", template, location, err)
		}
	})
}

func TestCurlThroughTheRedirect(t *testing.T) {
	rig.NeedTools(t, "curl")
	g := topology.NewGateway(t, topology.Options{Masquerade: true})
	log := slog.New(slog.NewTextHandler(t.Output(), nil))
	var credit *datapath.Credit
	g.Do(func() {
		p := listen(t, func(netip.Addr) (Target, bool) { return Target{Template: "http://portal.example/?$IP&$URL"}, true })
		d, err := datapath.Open(datapath.Options{
			PinDir: filepath.Join(topology.BPFFS(t), "pins"), Subscribers: true, Alarms: alarm.NewSet(log), Log: log,
		})
		rig.Check(t, err)
		t.Cleanup(func() { rig.Check(t, d.Close()) })
		credit, err = d.Enforce(links.Patterns{g.LAN.Name}, datapath.CreditSettings{})
		rig.Check(t, err)
		_, err = firewall.Open(firewall.Options{ResponderPort: p.Port(), Mark: datapath.DefaultMark, RedirectAtOnce: true, Log: log})
		rig.Check(t, err)
	})
	rig.Check(t, credit.Add(1, &datapath.Terms{Buckets: []datapath.Bucket{{Mode: datapath.Spent, Action: datapath.Redirect}}}))
	for _, family := range topology.Families {
		client := g.Client.Address(family)
		rig.Check(t, credit.Bind(1, netip.PrefixFrom(client, client.BitLen())))
		page := "http://" + netip.AddrPortFrom(g.Server.Address(family), 80).String() + "/news"
		got := g.Client.Namespace.Run("curl", "-sg", "--noproxy", "*", "-m", "60", "-H", "Host: news.example", "-w", "%{http_code} %{redirect_url}", page)
		if want := "302 http://portal.example/?" + url.QueryEscape(client.String()) + "&http%3A%2F%2Fnews.example%2Fnews"; got != want {
			t.Errorf("curl printed %q, want %q", got, want)
		}
	}
}
