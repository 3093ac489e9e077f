# ftnwaft train --config models/pa_ic_mlmp_blind.yaml
experiment: any_estimate
receiver: {_target_: ftnwaft.PaIcMlmp, layers: 20, learn: [control, equaliser, estimation]}
