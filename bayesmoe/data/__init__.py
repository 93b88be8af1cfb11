"""Reading and writing tables, checking columns, matching claims to policies, and public data."""
