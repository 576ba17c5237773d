"""Model files and records: reading what people save, and writing without loss."""
