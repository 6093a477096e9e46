"""A merge that is shared among workers, for a run too large for one process to sort."""
