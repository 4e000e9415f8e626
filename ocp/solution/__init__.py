"""Plain data, sampling and file formats. Knows no solver."""
