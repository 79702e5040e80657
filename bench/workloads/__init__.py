"""The data and the queries."""
