"""Pressing a patient's breast, from MRI or breast CT, between two plates."""
