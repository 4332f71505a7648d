"""Checking a scan's geometry against its views, and fitting it to them."""
