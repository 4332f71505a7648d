"""The anatomy of the `clinical` recipe. Each part is a function of position, so a band agrees with the whole breast."""
