"""All that reads a user's function: its identity, slips, cost and sufficient statistics."""
