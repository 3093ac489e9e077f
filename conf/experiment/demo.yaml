# What `make demo` trains: the controller of no_floor, on one link and for a minute or two.
experiment: no_floor
training:
  cases: [{n: 128, snr_db: [22, 38]}]
  half_life: 120
  validation_frames: 256
trainer: {max_steps: 240, val_check_interval: 40}
