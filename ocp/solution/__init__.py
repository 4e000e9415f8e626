"""Plain data and sampling. Knows no solver and no file format."""
