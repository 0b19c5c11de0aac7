# Every key, with its default where it has one. Every section is optional, and a feature is on
# when its section is present. Relative paths start at this file's folder.

state_dir: /var/lib/tallygate            # holds the spool; put it on a disk that survives a reboot
control:
  socket: /run/tallygate/control.sock    # for status and top; its owner and group may use it
api:                                     # the control socket's routes, the metrics and the status page, on TCP
  listen: ["http://127.0.0.1:17080"]     # https anywhere (port 17443), or http on loopback
  # tls:                                 # for https addresses; ca verifies clients' certificates
  #   certificate: gw1.pem
  #   key: gw1.key
  #   ca: management-ca.pem
  loopback_read: true                    # http callers may read without credentials; the default is false
  may_redirect_secrets: false            # true lets the API use a secret with a server that this file does not pair it with
  # clients:                             # who may call
  #   - name: prometheus                 # for the log; without a token, the name in its certificate
  #     role: read                       # or admin
  #     token_file: prometheus.token     # sent as a Bearer token, or by a browser as the password
spool:
  max_size: 1GiB                         # of stored records; beyond it, flows are summed into overflow
datapath:
  pin_dir: /sys/fs/bpf/tallygate         # on a BPF file system; keeps the programs alive without the agent
  attach: auto                           # tcx where the kernel has it (6.6), else clsact

collectors:
  active_timeout: 60s                    # a long flow gets a record this often
  idle_timeout: 15s                      # a flow ends after this much silence
  max_flows: 1000000                     # flows that each source tracks at once
  # Choose one live source: two that see the same packet would bill it twice.
  kernel:
    interfaces: [br-lan, "ppp*"]         # names or patterns; both directions of each
  conntrack:
    receive_buffer: 8MiB                 # for the kernel's events
  capture:
    files: [day.pcap]                    # each is accounted for once, by content
    interfaces: [mirror0]

crane:
  listen: ["tcp://0.0.0.0:17000"]        # tcp, tls or sctp; the default is tcp://127.0.0.1:17000
  # tls:                                 # for tls addresses; servers must show a certificate from ca
  #   certificate: agent.pem
  #   key: agent.key
  #   ca: billing-ca.pem
  sessions:                              # each gets every record
    - id: 1                              # 0 to 255
      name: billing                      # the default is session-ID
      description: Retail billing
      dialect: rfc                       # or xacct, for the XACCT collector
      required: true                     # false: at the size cap, skip this session forward
      ack_timeout: 5s                    # fail over when records wait this long with no progress...
      unacked_threshold: 1               # ...and there are at least this many
      window: 4194304                    # records sent and not yet acknowledged
      failback_delay: 1s                 # how long a better server must be back before it takes over
      disabled_keys: []                  # never sent: TEMPLATE, TEMPLATE.KEY or KEY
      servers:                           # only these may connect; the highest priority that is up gets the records
        - {address: 192.0.2.10, priority: 20}
        - {address: 192.0.2.11, priority: 10, port: 15001}   # the port in its CONNECT; omit it to take any

ipfix:
  enterprise_number: 32473               # of our own keys; this one is reserved for examples
  collectors:                            # each gets every record
    - address: "udp://192.0.2.12:4739"   # udp, tcp, tls or sctp
      required: false                    # true: at the size cap, keep its records instead of skipping it forward
      observation_domain: 1              # the default is drawn at random, and kept in the spool
      message_size: 1232                 # 8192 on tcp, tls and sctp
      rate: 10Mbit                       # no limit on tcp, tls and sctp
      template_interval: 60s             # udp repeats the templates this often...
      template_messages: 32              # ...and after this many data messages
      reconnect_min: 1s                  # the pause after a failure doubles from this...
      reconnect_max: 10s                 # ...to this
      # tls:                             # for a tls address; without ca, the host's CAs verify the collector
      #   certificate: gw1.pem
      #   key: gw1.key
      #   ca: flows-ca.pem

diameter:                                # the peers that gy and pcn share
  origin_host: gw1.example.net
  origin_realm: example.net
  host_ip_addresses: [192.0.2.1]         # advertised; the default is each connection's own address
  listen: ["tcp://192.0.2.1:3868"]       # for peers that dial us; the default is not to listen
  # tls:                                 # for tls addresses; without ca, the host's CAs verify a server
  #   certificate: gw1.pem
  #   key: gw1.key
  #   ca: core-ca.pem
  watchdog: 30s                          # Tw: a silent peer is probed after one, and left after two
  reconnect: 30s                         # Tc: the pause between attempts grows to this
  connect_timeout: 10s                   # for the connection and the capabilities exchange
  max_outstanding: 1024                  # unanswered requests for each peer; more wait their turn
  peers:                                 # tcp, tls or sctp; the highest priority that is up is used
    - {address: "tcp://192.0.2.20:3868", applications: [gy], priority: 20}
    - {address: "tcp://192.0.2.21:3868", host: dra.example.net, priority: 10}   # must give this Origin-Host; both applications
    - {host: pdp.example.net, applications: [pcn]}                              # never dialled: it dials us

gy:                                      # for policies with credit: gy
  profile: standard                      # RFC 8506 and 3GPP; nokia has the SR OS guide's defaults and encodings
  destination_realm: example.net         # the default is diameter.origin_realm
  destination_host: ocs.example.net      # the default is none, until a session's server has answered
  tx_timeout: 10s
  request_timeout: 30s                   # the whole wait under continue and retry_and_terminate; three times tx_timeout
  start_wait: 30s                        # after a start, how long stored requests wait for a peer
  failure_handling: terminate            # or continue, retry_and_terminate; the OCS may override it
  failover: false                        # whether a session may move to another server; the OCS may override it
  server_detects_duplicates: true        # false for an OCS that debits a repeated request again; unset is true, with a warning
  new_session_after_failure: false       # under continue; nokia: true
  replay: {interval: 10s, lifetime: 168h}   # of an unanswered CCR-T
  requested_units: {volume: 0, time: 0s} # 0 leaves Requested-Service-Unit empty
  thresholds: remaining                  # nokia: used
  out_of_credit_reporting: final         # or quota_exhausted
  subscription_ids:                      # each that the subscriber has; with none, its ID
    - {from: msisdn, type: e164}
    - {from: imsi, type: imsi}
  avps:                                  # docs/gy.md names them; a value switches its AVP on
    placement: split                     # or command (nokia), ps_information
    include: []
    omit: []
    service_context_id: 32251@3gpp.org
    called_station_id: internet          # the default is none
    charging_rule_base_name: retail      # the default is the category map's name
    3gpp_imsi: imsi                      # which identity; nokia: id
    3gpp_charging_id: number             # nokia: text
    3gpp_charging_characteristics: "0000"
    3gpp_qos_profile: 08-4809000186a0000186a0   # the default is none; nokia: the policy's name
    3gpp_rat_type: 6                     # the default is none
    3gpp_user_location_info: 8200f110000100f11000000101   # the default is none
    gateway_addresses: [192.0.2.1]       # the default is those advertised to the first peer

radius:
  nas_identifier: gw1                    # the default is the host name
  nas_address: 192.0.2.1                 # NAS-IP-Address or NAS-IPv6-Address; the default is to send none
  source_address: 192.0.2.1              # the default is by route
  servers:                               # the first that is up is used
    - address: "udp://192.0.2.30:1812"   # or tls
      accounting: "udp://192.0.2.30:1813"
      secret_file: radius.secret
      require_message_authenticator: true
      status_server: true                # false for a server that ignores probes
  # tls: {certificate: gw1.pem, key: gw1.key, ca: radius-ca.pem}
  retransmit: 2s                         # the first wait for an answer, which then doubles
  timeout: 30s                           # for one attempt, on all servers together
  probe_interval: 5s                     # between probes of a server that is down
  max_outstanding: 256                   # unanswered requests for each server; more wait their turn
  report_lifetime: 168h                  # final reports and accounting are retried for this long
  prepaid:
    numbering: 3gpp2                     # or draft: standard attributes, whose numbers you must give
    vendor: 5535
    ppaq: 90
    ppac: 91
    termination_capability: 88
    tariff_switch: 98
    service_key: 30                      # the attribute that names a category
    session_per_service: false           # true gives each category's requests their own Acct-Session-Id
    grants: cumulative                   # or incremental
  coa:                                   # Disconnect and CoA requests
    listen: "udp://0.0.0.0:3799"         # the default is udp://127.0.0.1:3799
    clients: [{address: 192.0.2.28/30, secret_file: radius.secret}]   # the default is the servers
    replay_window: 5m
    require_timestamp: false
    require_message_authenticator: false

forecast:                                # the load that the OCS predicts; every reaction is off by default
  capacity: 10Gbit                       # uplink and downlink together
  resume_below: 0.9                      # an overload ends at this share of the capacity,
  hold: 5s                               # once the load has stayed there this long
  horizon: 1h                            # for octets with no time, window or Validity-Time
  time_zone: Local                       # or a name such as Europe/Berlin
  avps: {predicted_service_units: 64011, predicted_service_units_series: 64012, vendor: 0}
  refuse_when_full: true                 # a new subscriber whose prediction would not fit
  rate_limit: {categories: [video], rate: 2Gbit}   # for all subscribers together, during an overload
  not_ready_when_full: true              # GET /readyz answers 503 during an overload
  command: {run: [/usr/local/bin/scale, --pool, edge], lead_time: 15m, timeout: 1m}

subscribers:
  interfaces: [br-lan, "ppp*"]           # the side that faces subscribers
  unknown: pass                          # or drop, or admit on the first packet
  default_policy: postpaid               # needed only if there are several policies
  max: 200000
  admission_rate: 100                    # unknown: admit takes this many addresses a second...
  idle_timeout: 10m                      # ...and ends them after this much silence
  usage_interval: 60s                    # between usage records
  redirect:
    mark: 0x40000000                     # the bits of the packet mark that ask for a redirect
    port: 0                              # of the responder; 0 lets the kernel choose
    portals: [192.0.2.80]                # reachable under a redirect, besides the hosts of the URLs
    resolvers: [192.0.2.53]              # the default is port 53 anywhere
  static:                                # always online
    - id: office
      addresses: [198.51.100.8/29, "2001:db8:8::/56"]
      policy: postpaid
      user: office@example.net
      # password_file: office.password
      mac: "02:00:5e:10:00:01"
      circuit: olt1/3/7
      imsi: "001010000000001"
      msisdn: "15550100001"
      imei: "490154203237518"
      interface: br-lan

hooks:                                   # access servers; their hooks also work without this section
  pppd: {policy: postpaid}                 # the default is subscribers.default_policy
  accel_ppp: {policy: postpaid}
  dnsmasq:
    policy: postpaid
    lease_files: [/var/lib/misc/dnsmasq.leases]   # compared with the subscribers at start
  kea:
    policy: postpaid
    lease_files: [/var/lib/kea/kea-leases4.csv]   # the default is none

policies:
  postpaid:
    credit: none                         # or gy, or prepaid
    category_map: standard               # without one, all traffic is rating group 1
    out_of_credit: {action: block}       # or continue, restrict or redirect; a category may have its own
    recheck: 60s                         # after a refusal, traffic asks again no sooner
    time: active                         # the default is wall
    activity: {period: 10s, threshold: 0}          # time runs for a period after each packet, if the period had this many octets
    allowance: {volume: 0, time: 0s, attempts: 1}  # for each category while the credit server fails
    accounting: false                    # RADIUS accounting; the default is true for prepaid
    interim_interval: 10m                # the default is the server's Acct-Interim-Interval, else this
  hotspot:
    credit: prepaid
    prepaid:
      required: false                    # true refuses an accept without prepaid, which is otherwise postpaid
      shared_quota: false                # one quota for all categories, in place of one for each
      authentication: pap                # or chap
      # password_file: hotspot.password  # for subscribers without a password; the default is the user name
      idle_timeout: 0s                   # unless the server gives Idle-Timeout; 0s is none

category_maps:
  standard:                              # the first match wins
    - {name: portal, free: true, match: {remote: [192.0.2.80/32]}}
    - name: video
      rating_group: 20
      match: {protocol: tcp, ports: [8443, 9000-9099], dscp: [34], direction: both}   # or uplink, or downlink
      out_of_credit:
        action: redirect
        url: "http://192.0.2.80/top-up?ip=$IP&mac=$MAC&from=$URL"
        filter: garden                   # what stays reachable: a named filter, rules, or both
        rules: ["permit in udp from any to 192.0.2.123 123", "permit out udp from 192.0.2.123 123 to any"]
    - {name: internet, rating_group: 1}

filters:                                 # for out_of_credit, and for a server's Filter-Id
  garden:
    rules: ["permit in ip from any to 192.0.2.64/26", "permit out ip from 192.0.2.64/26 to any"]
    redirect: "http://192.0.2.80/"       # where other HTTP goes; without it, that is dropped

pcn:                                     # pre-congestion; any of the three roles may stand alone
  destination_realm: example.net         # the default is diameter.origin_realm
  destination_host: pdp.example.net      # the default is to send none
  behaviour: cl                          # or sm
  dscp: [46]                             # no other traffic is measured or altered
  period: 200ms
  egress:
    interface: core0                     # where marked traffic arrives; omit to read collectors.capture
    onset: 0.5                           # 0.05 under sm
    end: 0.3                             # the default is 0.6 of onset
    smoothing: 0.275                     # the newest period's weight; by default the last second has 80%
    flow_list: 0                         # excess-marked flows to list for an aggregate, up to 100
    flow_numbers: false                  # give each listed flow a Flow-Number
    cle_change: 0                        # also report a CLE that moves by more than this in a period; 0 is off
    answer_timeout: 2s
    max_report_size: 1MiB                # 65535 if a peer is a relay; a larger report is split
    summary_interval: 60s                # for pcn records
    aggregates:
      - {id: a-b, source: [198.51.100.0/24]}
      - {id: c-b, tunnel_source: [192.0.2.3]}
  ingress:
    interface: core0                     # where traffic leaves into the domain
    admission: implicit                  # a flow's first packet admits it; explicit: only `pcn admit` does
    refused: drop                        # blocked and terminated flows; or downgrade, to DSCP 0
    lookalikes: downgrade                # PCN's codepoints outside any aggregate; or drop
    flow_timeout: 60s                    # after this much silence a flow is new again
    history: 60s                         # of sent rates, for polls
    aggregates: [{id: b-a, destination: [198.51.100.0/24]}]
  interior:                              # meters on what an interface sends
    - interface: core0
      admissible_rate: 400Mbit
      supportable_rate: 600Mbit          # not used under sm
      threshold_bucket: 2500kB           # the default for each bucket is 50 ms of its rate, at least 15kB
      threshold_level: 1250kB            # marks below this fill; the default is half
      excess_bucket: 3750kB
      excess_meter: size-independent     # or classic
  codes:                                 # the draft assigns none
    application: 4294967294
    report_command: 16777214
    poll_command: 16777215
    vendor: 0                            # if not 0, the AVPs have the V bit
    aggregate_id: 64001
    congestion_info: 64002
    cle_value: 64003
    cle_report_reason: 64004
    excess_flow_info: 64005
    excess_rate: 64006
    sent_info: 64007
    sent_rate: 64008
