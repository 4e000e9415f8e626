"""Reading and writing: atomic writes, JSON, CSV, tables and generated programs."""
