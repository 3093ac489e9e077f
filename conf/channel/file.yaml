_target_: ftnwaft.FileChannel
path: null             # an .npz or .mat file with gains, delays (seconds) and dopplers (Hz), or a table of paths
symbol_rate_mhz: 7.68  # the Nyquist rate; symbols are sent at this over xi
normalise: mean        # a mean power of 1 over the file; or each, for every set of paths; or none
skip_empty: false      # true leaves out the sets that have no path
sha256: null           # filled in, so that a run notices a changed file
