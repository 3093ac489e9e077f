_target_: oamp.Oamp
layers: 3
