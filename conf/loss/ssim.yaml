ssim: 1.0
