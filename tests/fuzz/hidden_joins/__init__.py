"""The differential test of the rewrites: each shape and its near misses, with qjoin off and on."""
