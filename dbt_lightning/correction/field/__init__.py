"""What the detector's field leaves out: invalid pixels, truncated objects, and the residual of what it holds."""
