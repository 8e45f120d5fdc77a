"""The chain for a predictor under any family but the normal. Read `approximation` first."""
