# ftnwaft train --config models/pa_ic_mlmp_blind.yaml
experiment: any_estimate
receiver: {_target_: ftnwaft.PaIcMlmp, layers: 20, learn: [control, equaliser, estimation]}
training: {learning_rate: 0.01, half_life: 250, validation_frames: 192}  # it starts further from its goal
trainer: {max_steps: 600}
