# WGAN-GP. A critic alone does not tie the result to its scan, so MSE stays in the sum.
mse: 1.0
adversarial: 0.01
