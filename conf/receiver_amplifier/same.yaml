# Receivers know the true amplifier. Any option of the amplifier group may stand here instead.
{}
