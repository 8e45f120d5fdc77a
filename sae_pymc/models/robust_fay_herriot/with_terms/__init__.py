"""The robust models with random terms, beside which each domain keeps its long-tailed effect."""
