_target_: ftnwaft.Otfs
doppler_bins: null  # it divides link.n; null is the largest divisor up to its square root
