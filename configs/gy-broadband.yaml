# A broadband gateway whose subscribers pay an OCS in advance. The PPP server's hooks add and
# delete them: see docs/hooks.md.

subscribers:
  interfaces: ["ppp*"]
  unknown: drop
  default_policy: broadband

policies:
  broadband:
    credit: gy
    category_map: standard
    allowance: {volume: 100MB, time: 15m, attempts: 8}   # while no OCS answers; reported afterwards

category_maps:
  standard:
    - {name: portal, free: true, match: {remote: [192.0.2.80/32]}}
    - {name: video, rating_group: 20, match: {remote: [203.0.113.0/24]}}
    - {name: internet, rating_group: 1}

diameter:
  origin_host: bng1.example.net
  origin_realm: example.net
  peers:
    - {address: "tcp://192.0.2.20:3868", applications: [gy], priority: 20}
    - {address: "tcp://192.0.2.21:3868", applications: [gy], priority: 10}

gy:
  destination_realm: example.net
  failure_handling: continue
  failover: true                        # the two servers share their sessions
  server_detects_duplicates: true       # false for CGRateS, SigScale OCS, or if you do not know
  subscription_ids: [{from: user}]
  avps: {called_station_id: broadband}

crane:                                  # usage records, to check the OCS's bills against
  listen: ["tcp://0.0.0.0:17000"]
  sessions: [{id: 1, name: billing, servers: [{address: 192.0.2.10}]}]
