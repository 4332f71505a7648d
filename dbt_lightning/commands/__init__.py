"""A module for each public function. They take values, and the package root offers them."""
