# ftnwaft train --config models/pa_ic_mlmp_wide.yaml
experiment: any_link
receiver: {learn: [damping, variance, control, equaliser]}
training: {half_life: 1500}
trainer: {max_steps: 8000, val_check_interval: 1000}
