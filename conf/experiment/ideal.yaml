# The textbook link: r = H·s + n at the symbol rate, with a signal of power 1.
amplifier: linear
link: {xi: 1.0, ibo_db: 0.0, span: 64, isi_taps: 0}  # so long a pulse leaves no interference worth modelling
