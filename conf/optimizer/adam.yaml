# The papers' optimiser.
defaults: [soap, _self_]
algorithm: adam
betas: [0.9, 0.999]
