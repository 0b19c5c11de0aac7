version: "2"

linters:
  default: standard
  enable:
    - bodyclose
    - copyloopvar
    - depguard
    - errorlint
    - exhaustive
    - gocognit
    - gocritic
    - intrange
    - misspell
    - modernize
    - nolintlint
    - revive
    - unconvert
    - unparam
    - usetesting
  settings:
    errcheck:
      exclude-functions: [fmt.Fprint, fmt.Fprintf, fmt.Fprintln]
    exhaustive:
      default-signifies-exhaustive: true
    gocognit:
      min-complexity: 30
    nolintlint:
      require-explanation: true
      require-specific: true
    # Imports point one way: cmd, agent, collectors and exporter, spool and platform.
    depguard:
      rules:
        lab-is-never-packaged:
          files: ["!$test", "!${base-path}/lab/**", "!**/subscribertest/**"]
          deny:
            - {pkg: tallygate/lab, desc: only tests may use the lab}
            - {pkg: tallygate/agent/subscriber/subscribertest, desc: only tests may use it}
            - {pkg: tallygate/spool/spooltest, desc: only tests may use it}
        collectors:
          files: ["${base-path}/collectors/**"]
          deny:
            - {pkg: tallygate/agent, desc: take an options struct instead}
            - {pkg: tallygate/exporter, desc: collectors and exporters meet only in the spool}
        exporter:
          files: ["${base-path}/exporter/**"]
          deny:
            - {pkg: tallygate/agent, desc: take an options struct instead}
            - {pkg: tallygate/collectors, desc: collectors and exporters meet only in the spool}
        bottom:
          files: ["${base-path}/spool/**", "${base-path}/platform/**"]
          deny:
            - {pkg: tallygate/agent, desc: spool and platform are the bottom layer}
            - {pkg: tallygate/collectors, desc: spool and platform are the bottom layer}
            - {pkg: tallygate/exporter, desc: spool and platform are the bottom layer}
        configuration:
          files: ["!$test", "!${base-path}/agent/config/**"]
          deny:
            - {pkg: github.com/goccy/go-yaml, desc: only agent/config reads the configuration file}
        kernel:
          files: ["!$test", "!${base-path}/platform/**", "!${base-path}/lab/**"]
          deny:
            - {pkg: github.com/cilium/ebpf, desc: only platform talks to the kernel}
            - {pkg: github.com/google/nftables, desc: only platform talks to the kernel}
            - {pkg: github.com/ishidawataru/sctp, desc: only platform talks to the kernel}
            - {pkg: github.com/ti-mo, desc: only platform talks to the kernel}
            - {pkg: github.com/vishvananda, desc: only platform talks to the kernel}
  exclusions:
    rules:
      - {linters: [errcheck], source: '^\s*defer \S+\.Close\(\)$'}

formatters:
  enable: [gofmt, goimports]
  settings:
    goimports:
      local-prefixes: [tallygate]

issues:
  max-issues-per-linter: 0
  max-same-issues: 0

run:
  allow-parallel-runners: true
