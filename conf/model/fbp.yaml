# Filtered backprojection; FDK on an orbit.
_target_: dbt_lightning.models.FBP
window: auto  # ramp on an orbit, hann on a limited arc; or shepp-logan, cosine, hamming
cutoff: 1.0
slice_cutoff: 2.0
