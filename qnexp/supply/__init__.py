"""Where the pairs that paths use come from: made on demand, stored, or reserved for one slot."""
