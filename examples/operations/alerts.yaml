# Prometheus alerts for nodes that are scraped as job "rumord". docs/operations.md says what to do.
groups:
  - name: rumord
    rules:
      - alert: RumordGap
        expr: increase(rumord_gaps_total[10m]) > 0 or increase(rumord_reader_gaps_total[10m]) > 0
        labels: { severity: critical }
        annotations: { summary: "{{ $labels.instance }} has lost messages for good" }
      - alert: RumordDown
        expr: up{job="rumord"} == 0
        for: 2m
        labels: { severity: critical }
        annotations: { summary: "{{ $labels.instance }} does not answer" }
      - alert: RumordNotReady
        expr: rumord_ready == 0 unless rumord_backfilling == 1
        for: 2m
        labels: { severity: critical }
        annotations: { summary: "{{ $labels.instance }} has found none of its seeds, or has lost its address" }
      - alert: RumordSplit
        expr: rumord_members{state="alive"} < on (job) group_left sum by (job) (rumord_ready)
        # Well within the default retention of five minutes.
        for: 1m
        labels: { severity: critical }
        annotations: { summary: "{{ $labels.instance }} does not see all running nodes" }
      - alert: RumordProblem
        expr: rumord_problems > 0
        for: 1m
        labels: { severity: critical }
        annotations: { summary: "{{ $labels.instance }} has a problem: {{ $labels.kind }}" }
      - alert: RumordStalled
        # A rate needs two samples, and Prometheus scrapes once a minute by default.
        expr: rumord_lag_messages > 0 and rate(rumord_delivered_total[3m]) == 0
        for: 1m
        labels: { severity: critical }
        annotations: { summary: "{{ $labels.instance }} knows of messages and delivers none" }
      - alert: RumordSlowDelivery
        expr: histogram_quantile(0.99, rate(rumord_delivery_latency_seconds_bucket[5m])) > 1
        for: 10m
        labels: { severity: warning }
        annotations: { summary: "{{ $labels.instance }} delivers one message in 100 more than a second late" }
      - alert: RumordHeavyRepair
        # Under heavy load a node gets one copy and not three, so a little loss means much repair.
        expr: rate(rumord_repaired_total[5m]) > 0.1 * rate(rumord_delivered_total[5m]) unless max_over_time(rumord_heavy_load[5m]) == 1
        for: 10m
        labels: { severity: warning }
        annotations: { summary: "{{ $labels.instance }} gets more than a tenth of its messages by repair" }
      - alert: RumordPacketLoss
        expr: rate(rumord_datagrams_lost_total[5m]) > 0.05 * rate(rumord_datagrams_received_total[5m])
        for: 10m
        labels: { severity: warning }
        annotations: { summary: "{{ $labels.instance }} loses more than one datagram in 20" }
      - alert: RumordLagging
        expr: rumord_lagging == 1
        for: 10m
        labels: { severity: warning }
        annotations: { summary: "{{ $labels.instance }} cannot keep up with the cluster's traffic" }
      - alert: RumordDroppedDatagrams
        expr: rate(rumord_dropped_datagrams_total[5m]) > 0.1
        for: 10m
        labels: { severity: warning }
        annotations: { summary: "{{ $labels.instance }} keeps dropping datagrams: {{ $labels.reason }}" }
      - alert: RumordJobsLost
        expr: increase(rumord_queue_dropped_total[10m]) + increase(rumord_queue_in_doubt_total[10m]) > 0
        labels: { severity: warning }
        annotations: { summary: "{{ $labels.instance }} has counted messages of queue groups as lost or in doubt" }
      - alert: RumordClientsTurnedAway
        expr: increase(rumord_slow_consumers_total[10m]) + increase(rumord_refused_clients_total[10m]) > 0
        labels: { severity: warning }
        annotations: { summary: "{{ $labels.instance }} has cut off or refused a client" }
