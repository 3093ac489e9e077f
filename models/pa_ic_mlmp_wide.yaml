# ftnwaft train --config models/pa_ic_mlmp_wide.yaml
experiment: no_floor
training: {learning_rate: 0.012, half_life: 1200, validation_frames: 4608}
trainer: {max_steps: 5400, val_check_interval: 900}
