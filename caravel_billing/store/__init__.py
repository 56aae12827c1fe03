"""The database: its records, its transactions, and one engine each for SQLite and PostgreSQL."""
