"""The networks of the five published families, and their papers' learned baselines."""
