# Trains a controller on random links whose transmitter reduces its peaks and may predistort. Add receiver= and
# receiver.learn=.
link: {qam: 16}
training:
  cases:
    - &any
      n: {choice: [64, 128, 128, 192]}
      qam: {choice: [4, 16, 16, 64, 256]}
      snr_db: {choice: [[4, 40], [14, 44], [24, 60]]}
      xi: {choice: [1, {range: [0.6, 1]}, {range: [0.6, 1]}]}
      rolloff: {choice: [0.1, 0.3, {range: [0.1, 0.5]}]}
      oversampling: {choice: [3, 4, 4, 4, 6]}
      span: {choice: [6, 8, 8, 8, 12]}
      ibo_db: {range: [0, 12]}
      pilot_power: {choice: [null, null, null, 0.1]}
      antennas: {choice: [1, 1, 1, 1, 1, 1, 2, 2, {range: [3, 8]}]}
      antenna_correlation: {choice: [0, 0, {range: [0, 0.9]}]}
      alpha: {choice: [0, 1, {range: [0, 1]}, {range: [0, 1]}]}
      modulator: &modulators
        choice:
          - waft
          - waft
          - {choice: [afdm, afdm, ocdm]}
          - {_target_: ftnwaft.Ofdm, symbols: {choice: [1, 1, 2, 4]}, empty: {choice: [0, 0, 4]}}
          - {_target_: ftnwaft.DftSpreadOfdm, symbols: {choice: [1, 1, 2, 4]}, empty: {choice: [0, 0, 4]}}
          - otfs
      peak_reduction: {choice: [none, &clipping {_target_: ftnwaft.ClipAndFilter, level_db: {range: [2, 9]}}, *clipping, *clipping]}
      predistortion: {choice: [none, none, ideal, ideal, polynomial]}
      amplifier: {choice: [rapp, {smoothness: {range: [1, 4]}}, rapp_ampm, saleh, limiter, linear, table]}
      channel:
        choice:
          - paper
          - {paths: {range: [1, 6]}, max_delay: {range: [3, 8]}, max_doppler: {range: [0, 2]}}
          - {_target_: ftnwaft.TdlChannel, model: {choice: [A, B, C, D, E]}, delay_spread_ns: {range: [10, 300]},
             speed_kmh: {range: [0, 1000]}}
          - {choice: [tdl, eva]}
          - {choice: [leo, awgn]}
    - &lawful  # as a base station sends: little reaches the amplifier's limit
      n: {choice: [128, 256, 256]}
      qam: 64
      snr_db: {choice: [[18, 30], [20, 42]]}
      xi: 1
      rolloff: 0.1
      span: {choice: [8, 12]}
      ibo_db: {range: [4, 7]}
      modulator: {choice: [afdm, afdm, ofdm, dft_s_ofdm, otfs]}
      peak_reduction: {_target_: ftnwaft.ClipAndFilter, level_db: {range: [3, 5.5]}}
      predistortion: ideal
      channel: {_target_: ftnwaft.TdlChannel, symbol_rate_mhz: {range: [7, 10]}}
    - <<: *any  # strong compression, where the extrinsic means are poor
      xi: {range: [0.6, 0.8]}
      qam: {choice: [16, 64, 64, 256]}
      snr_db: [28, 60]
    - choice:
        - {<<: *any, qam: {choice: [16, 64, 256]}, ibo_db: {range: [0, 6]}, snr_db: [30, 60]}
        - {<<: *lawful, qam: {choice: [16, 64]}, modulator: *modulators, snr_db: [12, 44], channel: paper}
        - {<<: *lawful, qam: {choice: [16, 64, 256]}, snr_db: [14, 50]}
  batch_size: 16
  prior_share: 0.15
  snr_slope: 0.0
  focus: 0.5
  calibration: 1.0
  earlier_layers: 0.1
  frame_gradient: 0.1
  learning_rate: 0.01
  half_life: 700
  validation_frames: 1024
trainer: {max_steps: 3000, val_check_interval: 500, gradient_clip_val: 0.004}
