"""Results as terminal cells and as JSON. Knows no control theory."""
