# The textbook link: r = H·s + n at the symbol rate, with a signal of power 1.
amplifier: linear
link: {xi: 1.0, ibo_db: 0.0, span: 64, isi_taps: auto}  # at xi = 1, so long a pulse leaves none to model
