# Benchmark suite 2. Whatever changes one of its cases must raise its version, in commands/benchmark_cases.py.
geometry: [hologic_dimensions, ge_senoclaire]
breasts: 4
seed: 2
tune_for: specks
