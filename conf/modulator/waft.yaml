# The paper's modulator. Its settings are link.alpha and link.beta.
{}
