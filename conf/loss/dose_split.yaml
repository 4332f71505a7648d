# Needs no label: predict one part of the dose from the other, in all views.
dose_split: 1.0
