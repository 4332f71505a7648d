"""A breast's motion during a DBT sweep: finding it in the views, and undoing it."""
