"""A paper's own experiments on the user's data, beside the same on unseen subjects."""
