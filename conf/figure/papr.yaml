# The paper's Fig. 3: the CCDF of the PAPR.
kind: papr
cases:
  - {alpha: 1, xi: 1}
  - {alpha: 0.8, xi: 0.8}
  - {alpha: 0.6, xi: 0.6}
papr_frames: 400000
