l1: 1.0
ssim: 0.2
