n: 512              # symbols a frame
qam: 4
alpha: 0.9          # WAFT order: 0 is a single carrier, 1 is AFDM
beta: null          # chirp rate; null is 7/(2n)
xi: 0.9             # FTN compression; 1 is Nyquist
rolloff: 0.3
oversampling: 4
span: 8             # pulse length in symbols
ibo_db: 4.0         # input back-off
isi_taps: null      # ISI taps on each side that receivers model; null is all, and auto those that matter
prefix: null        # guard in symbols; null covers the channel and the pulses
suffix: null
bussgang: gaussian  # or measured, on the real waveform
pilot_power: null   # share of the power in the pilot; with csi=estimated, null is 0.08 and auto suits the channel
antennas: 1         # at the receiver; the SNR is that of one
antenna_correlation: 0.0  # of neighbouring antennas' gains
pilot: superimposed # a known sequence over the data, or symbols: the waveform's usual pilot symbols
pilot_spacing: null # of those, in subcarriers (ofdm), OFDM symbols (dft_s_ofdm) or chirps; null suits the channel
pilot_guard: null   # to either side of the pilot of otfs or afdm: [symbols of delay, Doppler bins]; null suits it too
