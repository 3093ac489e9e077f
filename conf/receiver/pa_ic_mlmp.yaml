_target_: ftnwaft.PaIcMlmp
layers: 15
damping: 0.6
residual: 0.25
learn: [damping, residual]  # in training; also: variance, control, equaliser, estimation
