"""The fit of a proposal to a density that has no gradient, as a black box has not."""
