# ftnwaft train --config models/pa_ic_mlmp_blind.yaml
experiment: any_estimate
link: {xi: 0.9, oversampling: 4, bussgang: gaussian}
receiver: {_target_: ftnwaft.PaIcMlmp, layers: 20, learn: [control, equaliser, estimation]}
# It starts further from its goal than ep does.
training: {learning_rate: 0.01, half_life: 250, frame_gradient: 0.1, validation_frames: 192}
trainer: {max_steps: 600}
