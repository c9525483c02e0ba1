"""The search for coordinates in which a hierarchical posterior has no funnel."""
