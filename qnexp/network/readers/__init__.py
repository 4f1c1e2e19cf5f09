"""Users' networks. Each format's reader fills a `Draft`, and `assemble` makes it a network."""
