"""Scatter and beam hardening: correcting for a known tube, and calibrating an unknown one."""
