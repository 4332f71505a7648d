# Benchmark suite 2. Whatever changes one of its cases makes a new suite.
geometry: [hologic_dimensions, ge_senoclaire]
breasts: 4
seed: 2
tune_for: specks
