"""Virtual clinical trials: breasts with and without lesions, their scans, model readers, and the statistics."""
