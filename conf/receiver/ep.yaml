_target_: ftnwaft.Ep
layers: 12
damping: 0.8
residual: 1.0
cg_steps: 24
cg_tolerance: 1.0e-3
early_stop: true
learn: [damping, residual, variance, prior, feedback, extrapolation, adaptation]  # also: control and more
