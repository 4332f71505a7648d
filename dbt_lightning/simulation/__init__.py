"""Phantoms, and the scans that a scanner would make of them."""
