"""Seeded application queries over a shop's schema with skewed keys."""
