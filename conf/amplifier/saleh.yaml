_target_: ftnwaft.SalehAmplifier
alpha_a: 2.1587
beta_a: 1.1517
alpha_phi: 4.0033
beta_phi: 9.104
