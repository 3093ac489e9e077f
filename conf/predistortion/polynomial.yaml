_target_: ftnwaft.PolynomialPredistorter
path: null   # a file from `ftnwaft fit-dpd`, whose content fills in the model
model: null  # null fits itself to the link's amplifier and back-off
