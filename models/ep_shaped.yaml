# ftnwaft train --config models/ep_shaped.yaml
experiment: any_shaping
receiver: {_target_: ftnwaft.Ep, layers: 12, learn: [control, recovery, rebuilding]}
