# Receivers are handed the true channel and noise variance.
{}
