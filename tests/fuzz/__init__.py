"""The differential test: generated queries must return the same rows with qjoin off and on."""
