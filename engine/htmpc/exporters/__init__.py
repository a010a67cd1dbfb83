"""One file for each export format. Each reads a Network and knows no architecture."""
