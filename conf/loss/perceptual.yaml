# Features alone do not fix the attenuation values, so MSE stays in the sum.
mse: 1.0
perceptual: 0.05
