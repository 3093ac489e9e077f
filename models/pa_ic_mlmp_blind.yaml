# ftnwaft train --config models/pa_ic_mlmp_blind.yaml
experiment: any_estimate
receiver: {_target_: ftnwaft.PaIcMlmp, layers: 20, learn: [control, equaliser, estimation]}
training: {half_life: 400, validation_frames: 384}
trainer: {max_steps: 1000, val_check_interval: 250}
