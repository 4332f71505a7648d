"""Outliers in the views: faulty pixels, zingers, rings and metal."""
