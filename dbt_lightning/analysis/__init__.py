"""Measures, statistics, reports, breast density and dose."""
