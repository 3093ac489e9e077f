_target_: ftnwaft.IdealPredistorter
