# promtool test rules shmq.rules.test.yml
# Each test lists every alert that fires, beside a queue that comes close and must not.
rule_files: [shmq.rules.yml]
tests:
  - name: a loss fires at once and ends five minutes later, and a counter that starts anew is no loss
    interval: 1m
    input_series:
      - {series: 'shmq_dropped_records_total{queue="app"}', values: 0 0 7x10}
      - {series: 'shmq_damaged_records_total{queue="app"}', values: 0 0 1x10}
      - {series: 'shmq_sink_missed_records_total{queue="app",sink="journald"}', values: 0 0 3x10}
      - {series: 'shmq_sink_rejected_records_total{queue="app",sink="otlp"}', values: 0 0 1x10}
      - {series: 'shmq_dropped_records_total{queue="remade"}', values: 9 9 0x10}
    promql_expr_test:
      - &nothing_fires
        expr: &firing count by (alertname, instance, queue, sink, tag, level) (ALERTS{alertstate="firing"})
        eval_time: 1m
        exp_samples: []
      - expr: *firing
        eval_time: 2m
        exp_samples:
          - {labels: '{alertname="ShmqRecordsDropped",queue="app"}', value: 1}
          - {labels: '{alertname="ShmqRecordsDamaged",queue="app"}', value: 1}
          - {labels: '{alertname="ShmqSinkLosingRecords",queue="app",sink="journald"}', value: 1}
          - {labels: '{alertname="ShmqSinkLosingRecords",queue="app",sink="otlp"}', value: 1}
      - {<<: *nothing_fires, eval_time: 8m}

  - name: an outage fires, and a restart or another program's target does not
    interval: 1m
    input_series:
      - {series: 'up{job="pods",instance="dead"}', values: 1 0x60}
      - {series: 'shmq_up{job="pods",instance="dead",queue="app"}', values: 1 stale}
      - {series: 'shmq_up{job="pods",instance="dead",queue="audit"}', values: 1 stale}
      - {series: 'up{job="pods",instance="restarted"}', values: 1 1 0 1x60}
      - {series: 'shmq_up{job="pods",instance="restarted",queue="app"}', values: 1 1 stale 1x60}
      - {series: 'up{job="pods",instance="database"}', values: 1 0x60}
      - {series: 'shmq_up{queue="overwritten"}', values: 1 0x60}
      - {series: 'shmq_consumer_up{queue="forgotten"}', values: 1 0x60}
      - {series: 'shmq_consumer_up{queue="restarted"}', values: 1 1 0 1x60}
    promql_expr_test:
      - {<<: *nothing_fires, eval_time: 2m}
      - &outages
        expr: *firing
        eval_time: 3m
        exp_samples:
          - {labels: '{alertname="ShmqTargetDown",instance="dead"}', value: 1}
          - {labels: '{alertname="ShmqQueueUnreadable",queue="overwritten"}', value: 1}
          - {labels: '{alertname="ShmqNoConsumer",queue="forgotten"}', value: 1}
      - {<<: *outages, eval_time: 1h}

  - name: a sink fires once it has failed for five minutes
    interval: 1m
    input_series:
      - {series: 'shmq_consumer_errors{queue="app"}', values: 0 1x10}
      - {series: 'shmq_consumer_errors{queue="recovered"}', values: 0 1 1 1 1 1 0x5}
    promql_expr_test:
      - {<<: *nothing_fires, eval_time: 5m}
      - expr: *firing
        eval_time: 6m
        exp_samples:
          - {labels: '{alertname="ShmqSinkFailing",queue="app"}', value: 1}

  - name: a backlog that lasts fires, and a burst does not
    interval: 1m
    input_series:
      - {series: 'shmq_oldest_record_age_seconds{queue="app"}', values: 30+60x5}
      - {series: 'shmq_used_bytes{queue="app"}', values: 100 600x5}
      - {series: 'shmq_capacity_bytes{queue="app"}', values: 1000x5}
      - {series: 'shmq_sink_buffer_oldest_record_age_seconds{queue="app",sink="otlp"}', values: 270+60x5}
      - {series: 'shmq_sink_buffer_used_bytes{queue="app",sink="otlp"}', values: 100 750x5}
      - {series: 'shmq_sink_buffer_capacity_bytes{queue="app",sink="otlp"}', values: 1000x5}
      - {series: 'shmq_oldest_record_age_seconds{queue="bursty"}', values: 0 60 70 0}
      - {series: 'shmq_used_bytes{queue="bursty"}', values: 0 500 800 0}
      - {series: 'shmq_capacity_bytes{queue="bursty"}', values: 1000x5}
      - {series: 'shmq_sink_buffer_oldest_record_age_seconds{queue="bursty",sink="otlp"}', values: 240 300 360 0}
      - {series: 'shmq_sink_buffer_used_bytes{queue="bursty",sink="otlp"}', values: 0 500 800 0}
      - {series: 'shmq_sink_buffer_capacity_bytes{queue="bursty",sink="otlp"}', values: 1000x5}
    promql_expr_test:
      - *nothing_fires
      - expr: *firing
        eval_time: 2m
        exp_samples:
          - {labels: '{alertname="ShmqQueueStuck",queue="app"}', value: 1}
          - {labels: '{alertname="ShmqQueueFilling",queue="app"}', value: 1}
          - {labels: '{alertname="ShmqSpoolStuck",queue="app",sink="otlp"}', value: 1}
          - {labels: '{alertname="ShmqSpoolFilling",queue="app",sink="otlp"}', value: 1}
    alert_rule_test:
      - alertname: ShmqSpoolFilling
        eval_time: 2m
        exp_alerts:
          - exp_labels: {severity: warning, queue: app, sink: otlp}
            exp_annotations:
              summary: The spool or relay of sink otlp of queue app is 75% full.
              description: Once it is full the queue waits, or with best_effort the sink misses records.

  - name: a flood fires, and so do errors and worse
    interval: 1m
    input_series:
      - {series: 'shmq_tag_recent_records{queue="app",tag="importer"}', values: 100001x6}
      - {series: 'shmq_tag_recent_records{queue="app",tag="web"}', values: 100000x6}
      - {series: 'shmq_level_delivered_records_total{queue="app",level="warning"}', values: 0+9x6}
      - {series: 'shmq_level_delivered_records_total{queue="app",level="error"}', values: 4x4 5}
      - {series: 'shmq_level_delivered_records_total{queue="app",level="emergency"}', values: 0x4 1}
    promql_expr_test:
      - {<<: *nothing_fires, eval_time: 4m}
      - expr: *firing
        eval_time: 5m
        exp_samples:
          - {labels: '{alertname="ShmqTagFlooding",queue="app",tag="importer"}', value: 1}
          - {labels: '{alertname="ShmqErrorsLogged",queue="app",level="error"}', value: 1}
          - {labels: '{alertname="ShmqErrorsLogged",queue="app",level="emergency"}', value: 1}
