# ftnwaft train --config models/ep_blind.yaml
experiment: any_estimate
receiver: {_target_: ftnwaft.Ep, layers: 20, cg_steps: 12, learn: [control, estimation]}
training: {calibration: 1.0}
