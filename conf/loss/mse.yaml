mse: 1.0
