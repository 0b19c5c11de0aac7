# Alert rules for Tallygate. They expect a scrape job named tallygate.
groups:
  - name: tallygate-agent
    rules:
      - alert: TallygateDown
        expr: up{job="tallygate"} == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "Tallygate on {{ $labels.instance }} does not answer"
          description: The kernel still counts and enforces, but no record is delivered and no grant is renewed.

      - alert: TallygateRestarting
        expr: changes(process_start_time_seconds{job="tallygate"}[15m]) > 2
        labels: {severity: warning}
        annotations:
          summary: "Tallygate on {{ $labels.instance }} keeps restarting"
          description: Its log says why it stopped.

      # An alarm brings its own severity label. Some last only a minute.
      - alert: TallygateAlarm
        expr: tallygate_alarms > 0
        for: 30s
        annotations:
          summary: "{{ $labels.alarm }} is raised on {{ $labels.instance }}"
          description: "'tallygate status' gives the subjects, and what to do."

  - name: tallygate-billing
    rules:
      - alert: TallygateTrafficUnattributed
        expr: increase(tallygate_overflow_bytes_total[15m]) > 0
        labels: {severity: critical}
        annotations:
          summary: "Traffic on {{ $labels.instance }} got no flow record: {{ $labels.cause }}"
          description: Its octets are in an overflow record, which names no address or subscriber.

      - alert: TallygateMeasurementGap
        expr: >-
          increase(tallygate_overflow_incidents_total{cause=~"capture_drop|conntrack_loss|not_metering|spool_damage|state_restored"}[15m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "Traffic on {{ $labels.instance }} went unmeasured: {{ $labels.cause }}"
          description: An overflow record gives the time and the size of the gap.

      - alert: TallygateRecordsSkipped
        expr: increase(tallygate_spool_skipped_records_total[15m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.consumer }} missed records of {{ $labels.instance }}"
          description: It is not required, so the spool deleted them at its cap.

      - alert: TallygateSpoolFilling
        expr: >-
          tallygate_spool_size_bytes > 0.8 * tallygate_spool_max_size_bytes
          or (tallygate_spool_size_bytes > 0.1 * tallygate_spool_max_size_bytes
          and predict_linear(tallygate_spool_size_bytes[30m], 4 * 3600) > tallygate_spool_max_size_bytes)
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The spool on {{ $labels.instance }} is over 80% full, or will be full within four hours"
          description: At the cap, flows are summed into overflow records. Mend the slowest consumer, or raise spool.max_size.

      - alert: TallygateBillingStalled
        expr: tallygate_crane_pending_records > 0 and increase(tallygate_crane_acknowledged_records_total[10m]) == 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "CRANE session {{ $labels.session }} on {{ $labels.instance }} is not being acknowledged"
          description: Its records wait in the spool.

      - alert: TallygateBillingServerDown
        expr: tallygate_crane_server_up == 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "CRANE server {{ $labels.server }} is not in session {{ $labels.session }} on {{ $labels.instance }}"
          description: The session cannot fail over to it.

  - name: tallygate-credit
    rules:
      - alert: TallygateCreditFailing
        expr: >-
          sum without (type) (rate(tallygate_credit_failures_total[5m]))
          > 0.05 * sum without (type) (rate(tallygate_credit_requests_total[5m]))
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "Over 5% of {{ $labels.credit }} requests fail on {{ $labels.instance }}"
          description: Subscribers stop at the end of their grant and allowance.

      - alert: TallygateReportsWaiting
        expr: tallygate_outbox_waiting_reports > 0 and increase(tallygate_outbox_delivered_reports_total[10m]) == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "No server takes the {{ $labels.outbox }} reports of {{ $labels.instance }}"
          description: They are stored and retried until their lifetime ends.

      - alert: TallygateFinalReportRejected
        expr: increase(tallygate_gy_rejected_final_reports_total[15m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "The OCS rejected final usage from {{ $labels.instance }}"
          description: Bill those sessions from their usage records.

  - name: tallygate-capacity
    rules:
      - alert: TallygateOverloadPredicted
        expr: tallygate_forecast_peak_bytes_per_second > (tallygate_forecast_capacity_bytes_per_second > 0)
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The load on {{ $labels.instance }} is predicted to exceed its capacity within 24 hours"
          description: "'tallygate forecast' says when."

      - alert: TallygatePrecongested
        expr: tallygate_pcn_precongested_aggregates > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value }} PCN aggregates at {{ $labels.instance }} stay pre-congested"
          description: The decision point may be refusing new flows for them.
