# ftnwaft train --config models/ep_blind.yaml
experiment: any_estimate
receiver: {_target_: ftnwaft.Ep, layers: 20, cg_steps: 12, learn: [control, estimation]}
# Locks have no gradient. A limit on the frames' gradients, or a longer run, leads to bolder steps and more locks.
training: {frame_gradient: null, learning_rate: 0.003}
trainer: {max_steps: 400}
