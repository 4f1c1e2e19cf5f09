"""What comparisons and the reproduction share: tables, charts, the page and its directory."""
