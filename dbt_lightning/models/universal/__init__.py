"""The default model for any DBT scanner: a coarse stage for the whole breast, and a fine stage in bands."""
