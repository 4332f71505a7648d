"""Our networks for one slice of a disc that is scanned over a limited arc."""
