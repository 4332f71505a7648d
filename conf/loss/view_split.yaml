# Needs no label: predict every fourth view from the others.
view_split: 1.0
