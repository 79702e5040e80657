"""Each module measures one thing, and returns sections for the docs."""
