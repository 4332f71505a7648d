"""Streams of training samples, and fixed validation and test cases."""
