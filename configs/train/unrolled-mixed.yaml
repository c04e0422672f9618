# The last stage of the shipped `unrolled`, after --config unrolled-long: every kind of pilots that it reads.
format_version: 1
model:
  twin: runs/unrolled-long/model.pt
  compile: true
  learning_rate: 0.0012
  clip_norm: 2.5
  factor_rate: 1.5
  calibration: 0.1  # with more, the batches that are far too sure would be the ones that get clipped
  calibration_limit: 20
  truncation: 8
  lag: 3
  ahead: 4
  diagonal_every: 0
data:
  batch_size: 16
  trajectory_epochs: 120
  batches: 150
  seed: 8
  wideband:
    - &links
      links: 2000
      cache: runs/links
      weight: 2.0
      tones: [12, 816]
      most_bins: 2304
      batch_bins: 3500
      delay_fill: [0.012, 1.2]
      timing_offset: [-0.08, 0.04]
      doppler: [0.003, 0.4]
      event_share: 0.15
      known_range_share: 0.5
      map_share: 0.12
      varied_share: 0.2
      rough_share: 0.15
      validation_links: 4
      validation: [{polarisations: 2, columns: 2, tones: 144, comb: 2}]
    # Those on one grid run compiled.
    - &fixed
      <<: *links
      name: hops
      weight: 2.6
      antennas: [8, 8]
      tones: [160, 160]
      batch_bins: 3840
      known_range_share: 0
      most_hops: 8
      doppler: [0.01, 0.4]  # fast links rule a mean error
      varied_share: 0
      rough_share: 0.08
      wifi_share: 0.08
      validation: [{polarisations: 2, columns: 4, rows: 2, tones: 64, hops: 4}]
    # What grows slowly shows only on long links.
    - <<: *fixed
      name: long
      weight: 0.25
      epochs: 120
      doppler: [0.005, 0.131]
      validation: [{polarisations: 2, tones: 40, comb: 2}]
    - &ports
      <<: *links
      name: ports
      weight: 1.5
      ports: [2, 2, 2, 3, 4]
      antennas: [1, 8]
      tones: [32, 600]
      most_bins: 1200
      most_hops: 4
      delay_fill: [0.04, 2.5]
      timing_offset: [-0.04, 0.02]
      known_range_share: 0.15
      varied_share: 0.5
      rough_share: 0
      radio_share: 0.4
      wifi_share: 0
      validation: [{polarisations: 2, columns: 2, tones: 160, comb: 2}]
    - <<: *ports
      name: four-ports
      weight: 1.5
      ports: [4]
      antennas: [4, 4]
      tones: [168, 168]
      batch_bins: 5376
      most_hops: 2
      delay_fill: [0.15, 3.0]
      known_range_share: 0
      varied_share: 0.25
      validation: [{polarisations: 2, columns: 2, tones: 160, comb: 1}]
    # On a wide band a strong port's paths stand highest, and the first soundings decide whose they are.
    - <<: *ports
      name: wide-ports
      weight: 2.0
      links: 1000
      epochs: 3
      ports: [2, 2, 2, 4]
      antennas: [1, 4]
      tones: [200, 816]
      most_bins: 2400
      batch_bins: 9000
      most_hops: 1
      delay_fill: [0.03, 1.2]
      doppler: [0.003, 0.2]
      map_share: 0
      event_share: 0
      varied_share: 0.7
      radio_share: 0.25
      validation: [{polarisations: 2, tones: 288, comb: 2}]
    - &beams
      <<: *links
      name: beams
      weight: 0.65
      links: 1000
      pilot_kinds: [beams, beams, beams, chosen-beams]
      antennas: [8, 64]
      tones: [16, 96]
      most_bins: 1600
      doppler: [0.003, 0.08]
      delay_fill: [0.05, 1.2]
      known_range_share: 0.3
      varied_share: 0.3
      rough_share: 0
      radio_share: 0.65
      wifi_share: 0
      validation: [{columns: 8, rows: 4, tones: 24, beams: 4}]
    - <<: *beams
      name: sweep
      weight: 1.3
      antennas: [48, 48]
      tones: [32, 32]
      beams: 6
      batch_bins: 4608
      pilot_kinds: [beams]
      radio_share: 0.5
      known_range_share: 0
      validation: [{columns: 12, rows: 4, tones: 32, beams: 6}]
    - <<: *links
      name: scattered
      weight: 0.5
      pilot_kinds: [random, random, comb]
      antennas: [1, 32]
      wifi_share: 0.2
      validation: [{polarisations: 2, tones: 24}]
    # A slot has only a few soundings, on many antennas and tones.
    - <<: *links
      name: short
      weight: 2.2
      links: 1000
      epochs: 3
      antennas: [2, 64]
      tones: [48, 816]
      most_bins: 10000
      batch_bins: 10000
      most_hops: 1
      doppler: [0.001, 0.1]
      map_share: 0
      event_share: 0
      varied_share: 0.05
      rough_share: 0.1
      radio_share: 0.25
      wifi_share: 0
      validation: [{columns: 4, rows: 4, tones: 300, comb: 4}]
  conditions:
    snr_db: [-5, 35]
    pilot_share: [0.1, 0.6]
    nominal_share: 0.3
    pilot_kinds: [srs]
    combs: [1, 1, 2, 2, 2, 4, 4, 8]
    hops: [1, 1, 1, 1, 1, 1, 2, 3, 4, 4, 4, 4, 4, 4, 8, 17]
    moving_share: 0.1
    repeated_share: 0.1
    reallocated_share: 0.2
    untold_share: 0.2
    fixed_noise_share: 0.85
    radio_share: 0.6
    wifi_share: 0.12
charts:
  baselines: []
trainer:
  max_epochs: 12
  default_root_dir: runs/unrolled-mixed
