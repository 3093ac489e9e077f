_target_: ftnwaft.PaIcMlmp
layers: 15
damping: 0.6
residual: 0.25
learn: [damping, residual]  # in training; also: variance, control, equaliser, estimation
revision: 2  # 1 is for runs that were stored without this setting
