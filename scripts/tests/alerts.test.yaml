# For `promtool test rules`: a healthy node raises no alert, and each fault raises its own.
evaluation_interval: 1m
rule_files: [../../examples/operations/alerts.yaml]
tests:
  - interval: 15s
    input_series: &series
      - { series: 'up{job="rumord", instance="healthy"}', values: 1x80 }
      - { series: 'rumord_ready{job="rumord", instance="healthy"}', values: 1x80 }
      - { series: 'rumord_members{job="rumord", instance="healthy", state="alive"}', values: 2x80 }
      - { series: 'rumord_gaps_total{job="rumord", instance="healthy"}', values: 3x80 }
      - { series: 'rumord_lag_messages{job="rumord", instance="healthy"}', values: 5x80 }
      - { series: 'rumord_delivered_total{job="rumord", instance="healthy"}', values: 0+100x80 }
      - { series: 'rumord_repaired_total{job="rumord", instance="healthy"}', values: 0+1x80 }
      - { series: 'rumord_problems{job="rumord", instance="healthy", kind="voter_missing"}', values: 0x80 }
      - { series: 'rumord_problems{job="rumord", instance="troubled", kind="voter_missing"}', values: 1x80 }
      - { series: 'rumord_gaps_total{job="rumord", instance="gap"}', values: 0x70 1x10 }
      - { series: 'rumord_reader_gaps_total{job="rumord", instance="reader"}', values: 0x70 1x10 }
      - { series: 'up{job="rumord", instance="down"}', values: 0x80 }
      - { series: 'rumord_ready{job="rumord", instance="unready"}', values: 0x80 }
      - { series: 'rumord_ready{job="rumord", instance="split"}', values: 1x80 }
      - { series: 'rumord_members{job="rumord", instance="split", state="alive"}', values: 1x80 }
      - { series: 'rumord_lag_messages{job="rumord", instance="stalled"}', values: 5x80 }
      - { series: 'rumord_delivered_total{job="rumord", instance="stalled"}', values: 9x80 }
      - { series: 'rumord_delivery_latency_seconds_bucket{job="rumord", instance="slow", le="1"}', values: 0+1x80 }
      - { series: 'rumord_delivery_latency_seconds_bucket{job="rumord", instance="slow", le="5"}', values: 0+9x80 }
      - { series: 'rumord_delivery_latency_seconds_bucket{job="rumord", instance="slow", le="+Inf"}', values: 0+9x80 }
      - { series: 'rumord_delivered_total{job="rumord", instance="lossy"}', values: 0+100x80 }
      - { series: 'rumord_repaired_total{job="rumord", instance="lossy"}', values: 0+20x80 }
      - { series: 'rumord_heavy_load{job="rumord", instance="lossy"}', values: 0x80 }
      - { series: 'rumord_delivered_total{job="rumord", instance="loaded"}', values: 0+100x80 }
      - { series: 'rumord_repaired_total{job="rumord", instance="loaded"}', values: 0+20x80 }
      - { series: 'rumord_heavy_load{job="rumord", instance="loaded"}', values: 1x80 }
      - { series: 'rumord_datagrams_received_total{job="rumord", instance="loaded"}', values: 0+100x80 }
      - { series: 'rumord_datagrams_lost_total{job="rumord", instance="loaded"}', values: 0+2x80 }
      - { series: 'rumord_lagging{job="rumord", instance="loaded"}', values: 0x80 }
      - { series: 'rumord_datagrams_received_total{job="rumord", instance="thin"}', values: 0+100x80 }
      - { series: 'rumord_datagrams_lost_total{job="rumord", instance="thin"}', values: 0+10x80 }
      - { series: 'rumord_lagging{job="rumord", instance="thin"}', values: 1x80 }
      - { series: 'rumord_dropped_datagrams_total{job="rumord", instance="dropping", reason="checksum"}', values: 0+15x80 }
      - { series: 'rumord_slow_consumers_total{job="rumord", instance="cutting"}', values: 0x70 1x10 }
      - { series: 'rumord_refused_clients_total{job="rumord", instance="cutting"}', values: 0x80 }
      - { series: 'rumord_queue_dropped_total{job="rumord", instance="working"}', values: 0x80 }
      - { series: 'rumord_queue_in_doubt_total{job="rumord", instance="working"}', values: 0x70 1x10 }
    promql_expr_test:
      - expr: &firing count by (alertname, instance) (ALERTS{alertstate="firing"})
        eval_time: 20m
        exp_samples: &alerts
          - { labels: '{alertname="RumordGap", instance="gap"}', value: 1 }
          - { labels: '{alertname="RumordGap", instance="reader"}', value: 1 }
          - { labels: '{alertname="RumordDown", instance="down"}', value: 1 }
          - { labels: '{alertname="RumordNotReady", instance="unready"}', value: 1 }
          - { labels: '{alertname="RumordSplit", instance="split"}', value: 1 }
          - { labels: '{alertname="RumordProblem", instance="troubled"}', value: 1 }
          - { labels: '{alertname="RumordStalled", instance="stalled"}', value: 1 }
          - { labels: '{alertname="RumordSlowDelivery", instance="slow"}', value: 1 }
          - { labels: '{alertname="RumordHeavyRepair", instance="lossy"}', value: 1 }
          - { labels: '{alertname="RumordPacketLoss", instance="thin"}', value: 1 }
          - { labels: '{alertname="RumordLagging", instance="thin"}', value: 1 }
          - { labels: '{alertname="RumordDroppedDatagrams", instance="dropping"}', value: 1 }
          - { labels: '{alertname="RumordJobsLost", instance="working"}', value: 1 }
          - { labels: '{alertname="RumordClientsTurnedAway", instance="cutting"}', value: 1 }
  # Prometheus's default. Real scrapes do not fall on the moment of an evaluation, and with exactly 1m these would.
  - interval: 60010ms
    input_series: *series
    promql_expr_test:
      - { expr: *firing, eval_time: 75m, exp_samples: *alerts }
