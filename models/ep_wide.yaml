# ftnwaft train --config models/ep_wide.yaml
experiment: any_link
link: {xi: 0.9, oversampling: 4, bussgang: gaussian}
receiver: {_target_: ftnwaft.Ep, layers: 12, learn: [control, recovery, rebuilding]}
training: {half_life: 1200, calibration: 1.0, first_layers: 0.1, frame_gradient: 0.1}
trainer: {max_steps: 8000, val_check_interval: 1000}
