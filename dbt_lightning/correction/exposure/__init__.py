"""One estimate of how a compressed breast was exposed, from its views and what its header says."""
