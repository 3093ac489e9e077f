_target_: ftnwaft.MemoryPolynomial
path: null  # a file from `ftnwaft fit-pa`; its content fills in the rest
terms: null
coefficients: null
sample_rate: null
bandwidth: null
occupied_share: null
